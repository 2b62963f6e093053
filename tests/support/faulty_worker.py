"""A real worker that sends itself a signal at one step of a commit.

    python -m tests.support.faulty_worker ROLE STEP SIGNAL run JOB ...

It strikes once, in the first commit that writes counts.
"""

import os
import signal
import sys

from ksketch.cli import main
from ksketch.kafka import transactions

STEPS = ["begun", "half_written", "written", "offsets_sent", "committed"]
STRUCK = "the fault strikes"


class FaultyProducer:
    struck = False

    def __init__(self, producer, step, number):
        self._producer, self._step, self._number = producer, step, number
        self._armed = False

    def __getattr__(self, name):
        return getattr(self._producer, name)

    def produce(self, topic, value, *rest, **options):
        first = not self._armed and (topic.endswith("-summaries") or b'{"g":' in (value or b""))
        self._armed |= first
        if first:
            self._reach("begun")
        self._producer.produce(topic, value, *rest, **options)
        if first:
            self._reach("half_written")

    def send_offsets_to_transaction(self, *arguments):
        self._reach("written")
        self._producer.send_offsets_to_transaction(*arguments)
        self._reach("offsets_sent")

    def commit_transaction(self, timeout):
        self._producer.commit_transaction(timeout)
        self._reach("committed")

    def _reach(self, step):
        if self._armed and step == self._step and not FaultyProducer.struck:
            FaultyProducer.struck = True
            self._producer.flush(10)
            print(STRUCK, flush=True)
            os.kill(os.getpid(), self._number)


def launcher(role, step, name="SIGKILL"):
    return [sys.executable, "-m", __name__, role, step, name]


if __name__ == "__main__":
    role, step, name = sys.argv[1:4]
    del sys.argv[1:4]
    real_writer = transactions.writer

    def writer(job, settings):
        producer = real_writer(job, settings)
        chosen = settings["transactional.id"].startswith(f"{job.name}-{role}-")
        return FaultyProducer(producer, step, signal.Signals[name]) if chosen else producer

    transactions.writer = writer
    main()
