"""What can go wrong at a client call, and how often."""

from collections import Counter
from enum import Enum
from random import Random


class Fault(Enum):
    CRASH = "crash"
    PAUSE = "pause"
    """The process stops, and may outlast its sessions and its transaction."""
    EXPULSION = "expulsion"
    """A group drops the process, which runs on as a zombie until its next heartbeat."""
    REBALANCE = "rebalance"
    TIMEOUT = "timeout"
    """The call times out. What it asked for may have happened, or may happen yet."""
    ABORT = "abort"
    UNKNOWN_OUTCOME = "unknown outcome"
    """The producer fails for good while it commits, and the commit may go through."""
    HANG = "hang"
    REFUSAL = "refusal"
    """A record cannot be delivered, or a seek is refused."""
    SLOW_MARKERS = "slow markers"
    """A transaction is decided, but its partitions and groups learn so one by one."""


_ANYWHERE = {Fault.CRASH: 0.5, Fault.PAUSE: 1.0, Fault.EXPULSION: 0.7, Fault.REBALANCE: 0.7}
_REQUEST = {**_ANYWHERE, Fault.TIMEOUT: 3.0}

# By call, each fault's weight. Calls that come in hundreds weigh less, or they would take all the faults.
_WEIGHTS: dict[str, tuple[float, dict[Fault, float]]] = {
    "consume": (0.08, {**_ANYWHERE, Fault.TIMEOUT: 1.0}),
    "produce": (0.08, {**_ANYWHERE, Fault.REFUSAL: 1.0}),
    "seek": (0.5, {**_ANYWHERE, Fault.REFUSAL: 1.0}),
    "begin_transaction": (0.7, _ANYWHERE),
    "consumer_group_metadata": (0.7, _ANYWHERE),
    "send_offsets_to_transaction": (1.0, {**_REQUEST, Fault.ABORT: 1.0, Fault.HANG: 0.5}),
    "commit_transaction": (1.5, {**_REQUEST, Fault.ABORT: 1.2, Fault.UNKNOWN_OUTCOME: 1.2}),
    "abort_transaction": (1.0, _REQUEST),
    "init_transactions": (0.5, _REQUEST),
    "committed": (0.5, _REQUEST),
    "offsets_for_times": (0.3, _REQUEST),
    "flush": (1.0, _REQUEST),
    "list_topics": (0.02, _REQUEST),
}
_OTHER_REQUEST, _OTHER_CALL = (0.15, _REQUEST), (0.1, _ANYWHERE)
_SLOW_MARKERS_WEIGHT, _FLAKY_WEIGHT = 5.0, 5.0
_LONGEST_MARKER_DELAY = 6.0


class Faults:
    def __init__(self, dice: Random) -> None:
        self.density = 0.0
        """The chance of a fault whose weight is 1."""
        self.flaky_calls: set[str] = set()
        """These time out far more often, so that a rare call's rare failure comes up."""
        self.struck: Counter[tuple[Fault, str]] = Counter()
        """By fault and call."""
        self._dice = dice

    def choose(self, call: str, is_request: bool) -> Fault | None:
        if call in self.flaky_calls and self._dice.random() < self.density * _FLAKY_WEIGHT:
            return Fault.TIMEOUT
        scale, weights = _WEIGHTS.get(call) or (_OTHER_REQUEST if is_request else _OTHER_CALL)
        if not self.density or (roll := self._dice.random() / (self.density * scale)) > 10:
            return None
        for fault, weight in weights.items():
            if (roll := roll - weight) < 0:
                return fault
        return None

    def marker_delay(self) -> float:
        if self._dice.random() >= self.density * _SLOW_MARKERS_WEIGHT:
            return 0.0
        self.struck[Fault.SLOW_MARKERS, "markers"] += 1
        return _LONGEST_MARKER_DELAY
