"""What the steps of a plan can read."""

from enum import IntEnum


class UnplannableError(Exception):
    """The library must decode all records of this schema, for this job."""


class Kind(IntEnum):
    GIVE_UP = 0
    NOTHING = 1
    BOOLEAN = 2
    INT32 = 3
    INT64 = 4
    FLOAT = 5
    DOUBLE = 6
    STRING = 7
    BYTES = 8
    # The kinds above this are scalars.
    RECORD = 9
    ARRAY = 10
    MAP = 11
    # Avro alone.
    ENUM = 12
    FIXED = 13
    UNION = 14
    # Protobuf alone.
    UINT32 = 15
    UINT64 = 16
    SINT32 = 17
    SINT64 = 18
    MESSAGE = 19
