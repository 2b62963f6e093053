"""Decodes records as a job would, and writes them in Avro."""

from io import BytesIO

import fastavro

from harness.jobs import make_job, payload
from ksketch.core.values import plain
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.record import PlainRecord


def reader(edition=1, **options):
    """A function from a record's value to its one event, in plain JSON types."""
    decoder = Decoder(make_job({"s": {}}, edition=edition, input=options).input)

    def read(value, headers=None, topic="in"):
        record = PlainRecord(payload(value), 0, topic, _headers=headers)
        (event,) = decoder.events(record.value(), record)
        return plain(event)

    return read


def avro_record(name="Row", /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def avro_bytes(schema, value):
    fastavro.schemaless_writer(buffer := BytesIO(), schema, value)
    return buffer.getvalue()


def framed(schema_id, data, size=4):
    return b"\0" + schema_id.to_bytes(size) + data


def damaged(valid, chance):
    """The bytes or text with one to three places cut, repeated or changed."""
    for _ in range(chance.randint(1, 3)):
        at, other = chance.randrange(len(valid) + 1), chance.randrange(len(valid) + 1)
        noise = chance.randbytes(chance.randrange(3))
        inserted = chance.choice([valid[other : other + 8], noise if isinstance(valid, bytes) else noise.decode("l1")])
        valid = valid[:at] + inserted + valid[at + chance.choice([0, 1, 1, 5, 9999]) :]
    return valid
