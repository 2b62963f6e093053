"""The errors that ksketch shows to users."""


class KsketchError(Exception):
    """A problem the user can fix. The message names the cause and the fix, and is shown with no traceback."""


class BadRecordError(Exception):
    """A record cannot be decoded or dated. It becomes a dead letter, with the message as its reason."""


class UnavailableError(Exception):
    """Something that decoding needs is down. The record is not at fault, and is tried again."""
