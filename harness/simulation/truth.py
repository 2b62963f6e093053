"""What the job must have counted, once mistakes have had their say."""

from dataclasses import dataclass, field

from harness.simulation.plan import Shape
from harness.simulation.traffic import Kind, Sent

_ANY_TIME = 2**61


@dataclass
class Truth:
    sent: list[Sent]
    """The traffic's own list. Records that were deleted unread are taken out of it."""
    retired: dict[str, tuple[Shape, list[Sent]]] = field(default_factory=dict)
    """The summaries that were dropped for good, with the events that they keep."""
    marked_incomplete: set[str] = field(default_factory=set)
    """The summaries that were dropped. If they go on, they cannot know that they missed nothing."""
    input_has_gaps: bool = False
    """Whether any offset that the job has read is gone, even one of a marker."""
    _lost: set[Sent] = field(default_factory=set)
    _doubted: dict[str, set[Sent]] = field(default_factory=dict)
    _rebuilt: dict[str, list[tuple[int, int]]] = field(default_factory=dict)

    @property
    def events(self) -> list[Sent]:
        return [each for each in self.sent if each.kind is Kind.EVENT]

    def doubted(self, name: str) -> set[Sent]:
        """The events that a summary may lack, outside the spans that were rebuilt since."""
        return self._doubted.get(name, set())

    @property
    def lost_ahead(self) -> set[Sent]:
        """Nothing tells a rebuild that the input has lost records that were dated ahead, so it may drop them."""
        return {each for each in self._lost if each.is_ahead}

    def rebuilt(self, name: str) -> list[tuple[int, int]]:
        return self._rebuilt.get(name, [])

    def doubt(self, name: str) -> None:
        self._doubted[name], self._rebuilt[name] = set(self.sent), []

    def trust(self, name: str, span: tuple[int, int]) -> None:
        self._rebuilt.setdefault(name, []).append(span)
        if span[0] < -_ANY_TIME and span[1] > _ANY_TIME:
            self._doubted.pop(name, None)

    def lose_input(self, old: list[Sent], reached: dict[int, int]) -> None:
        """The topic was recreated. `reached` is how far each partition of the old one was read."""
        self.input_has_gaps = True
        self._lost |= set(_read(old, reached))
        unread = set(old) - self._lost
        self.sent[:] = [each for each in self.sent if each not in unread]

    def expire_input(self, starts: dict[int, int]) -> None:
        self.input_has_gaps = True
        self._lost |= set(_read(self.sent, starts))

    def retire(self, name: str, shape: Shape, reached: dict[int, int]) -> None:
        self.retired[name] = shape, _read(self.events, reached) if shape.size else []

    def start_afresh(self) -> None:
        self.sent[:] = [each for each in self.sent if each not in self._lost]
        self.retired, self._lost, self._doubted, self._rebuilt = {}, set(), {}, {}
        self.input_has_gaps = False


def _read(sent: list[Sent], reached: dict[int, int]) -> list[Sent]:
    return [each for each in sent if each.record.offset() < reached.get(each.record.partition(), 0)]
