"""Picks a job's fields straight from the bytes of Avro, Protobuf, msgpack, OTLP and envelopes.

A `*_plan.py` makes a plan once for each schema, and the compiled picker beside it follows it through each record.
A picker takes only what it is sure of. On anything else, valid or not, it gives up and the library decoder decides.
"""
