"""Writes a record that no Python client will: one whose header keys are any bytes."""

import socket
import struct
import time

from aiokafka.record.util import calc_crc32c


def varint(number):
    number, data = (number << 1) ^ (number >> 63), bytearray()
    while number > 127:
        data.append(number & 127 | 128)
        number >>= 7
    return bytes([*data, number])


def sized(data):
    return varint(-1) if data is None else varint(len(data)) + data


def produce_raw(admin, topic, value, headers):
    """One Produce request, in version 3 of the protocol, to the leader of the topic's first partition."""
    pairs = b"".join(sized(key) + sized(data) for key, data in headers)
    record = sized(bytes(3) + sized(None) + sized(value) + varint(len(headers)) + pairs)
    now = time.time_ns() // 1_000_000
    checked = struct.pack(">hiqqqhii", 0, 0, now, now, -1, -1, -1, 1) + record
    batch = struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, calc_crc32c(checked)) + checked
    request = struct.pack(">hhihhhiih", 0, 3, 1, 0, -1, -1, 30_000, 1, len(topic)) + topic.encode()
    request += struct.pack(">iii", 1, 0, len(batch)) + batch
    for _ in range(100):
        cluster = admin.list_topics(topic, timeout=30)
        leader = cluster.brokers[cluster.topics[topic].partitions[0].leader]
        with socket.create_connection((leader.host, leader.port), 30) as link, link.makefile("rb") as answers:
            link.sendall(struct.pack(">i", len(request)) + request)
            answer = answers.read(int.from_bytes(answers.read(4)))
        (error,) = struct.unpack_from(">h", answer, 18 + len(topic))
        if not error:
            return
        # The leader of a new topic may not know yet that it is.
        time.sleep(0.1)
    raise AssertionError(f"Kafka refused the record with error {error}")
