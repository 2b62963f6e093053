"""What the harness asks of a peer, from its one argument."""

import json
import sys

TASK = json.loads(sys.argv[1])
# The quickest of 100, 500, 2,000 and 10,000 for the bare loop, and for the plain one quicker than 10,000.
BATCH = 500
PUBLISH_SECONDS = 2


def batches():
    """Lists of messages from a consumer group of one, until the whole topic is read."""
    from confluent_kafka import Consumer

    group = {"group.id": TASK["name"], "auto.offset.reset": "earliest", "enable.auto.commit": False}
    consumer = Consumer({"bootstrap.servers": TASK["bootstrap"], **group, **TASK["fetch"]})
    consumer.subscribe([TASK["topic"]])
    left = TASK["records"]
    while left > 0:
        messages = consumer.consume(min(BATCH, left), 0.1)
        left -= len(messages)
        yield messages
    consumer.close()
