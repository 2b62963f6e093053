"""The errors that ksketch shows to users, by cause."""


class KsketchError(Exception):
    """A problem the user can fix. The message names the cause and the fix, and is shown with no traceback."""


class JobFileError(KsketchError):
    """The job file, a schema that it names or one of its Kafka settings is wrong."""


class UsageError(KsketchError):
    """A command or a function was given arguments that it cannot work with."""


class InputError(KsketchError):
    """A file or a topic cannot be read as the job's input."""


class ClusterError(KsketchError):
    """Kafka cannot be reached, refuses a request, or lacks a topic."""


class AccessError(ClusterError):
    """Kafka or the Schema Registry refused the credentials, or an ACL is missing."""


class StateError(KsketchError):
    """What the job has stored is lost, damaged, or does not fit the job file or this version of ksketch."""


class LostStateError(StateError):
    """The partials or the state are lost or cannot be read. `ksketch repair` makes them anew."""


class MachineError(KsketchError):
    """This machine lacks something, such as a free port, a package or a working Java."""


class BadRecordError(Exception):
    """A record cannot be decoded or dated. It becomes a dead letter, with the message as its reason."""


class UnavailableError(Exception):
    """Something that decoding needs is down. The record is not at fault, and is tried again."""
