"""The states of a stage's loop, and every way from one to another.

    JOINING --assigned--> RUNNING --input unavailable--> WAITING --applied--> RUNNING
                             |
                             +--commit aborted--> REWINDING --rewound--> RUNNING
                             +--lost--> LOST --rewound--> JOINING

Kafka reports assignments and losses from inside `consume`, and the records that the same call returns may have been
fetched before. That is why LOST and REWINDING are states: the loop must throw those records away.
"""

from enum import Enum, auto


class State(Enum):
    JOINING = auto()
    """Not in the group yet."""
    RUNNING = auto()
    """Consuming and committing, with any number of partitions."""
    WAITING = auto()
    """Holding records that cannot be decoded until a service is back. It polls with its partitions paused."""
    REWINDING = auto()
    """Memory holds what was not committed and never will be."""
    LOST = auto()
    """As REWINDING, and out of the group."""
    FAILED = auto()
    """These clients are done for. New ones resume from the last commit, unless the user must act."""
    CLOSED = auto()


class Event(Enum):
    ASSIGNED = auto()
    LOST = auto()
    APPLIED = auto()
    INPUT_UNAVAILABLE = auto()
    COMMIT_ABORTED = auto()
    REWOUND = auto()
    FAILED = auto()
    CLOSED = auto()


_ENDINGS = {Event.FAILED: State.FAILED, Event.CLOSED: State.CLOSED}

TRANSITIONS: dict[State, dict[Event, State]] = {
    State.JOINING: {
        Event.ASSIGNED: State.RUNNING,
        Event.LOST: State.LOST,
        Event.APPLIED: State.JOINING,
        **_ENDINGS,
    },
    State.RUNNING: {
        Event.ASSIGNED: State.RUNNING,
        Event.LOST: State.LOST,
        Event.APPLIED: State.RUNNING,
        Event.INPUT_UNAVAILABLE: State.WAITING,
        Event.COMMIT_ABORTED: State.REWINDING,
        **_ENDINGS,
    },
    State.WAITING: {
        Event.ASSIGNED: State.WAITING,
        Event.LOST: State.LOST,
        Event.APPLIED: State.RUNNING,
        Event.INPUT_UNAVAILABLE: State.WAITING,
        Event.COMMIT_ABORTED: State.REWINDING,
        **_ENDINGS,
    },
    State.REWINDING: {
        Event.ASSIGNED: State.REWINDING,
        Event.LOST: State.LOST,
        Event.REWOUND: State.RUNNING,
        **_ENDINGS,
    },
    State.LOST: {
        Event.ASSIGNED: State.REWINDING,
        Event.LOST: State.LOST,
        Event.REWOUND: State.JOINING,
        **_ENDINGS,
    },
    # An error can be reported in the middle of another callback, which then goes on to its end.
    State.FAILED: {**dict.fromkeys(Event, State.FAILED), Event.CLOSED: State.CLOSED},
    State.CLOSED: {},
}

IN_GROUP = frozenset({State.RUNNING, State.WAITING, State.REWINDING})
CAN_COMMIT = frozenset({State.RUNNING, State.WAITING})
MUST_REWIND = frozenset({State.REWINDING, State.LOST})
ENDED = frozenset({State.FAILED, State.CLOSED})
