"""Which topic answers which part of a range: whole days and hours from theirs, and the rest from the finest.

The pieces of a plan never overlap, so no event counts twice.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ksketch.core.options import format_duration
from ksketch.core.spans import intersect, subtract, union
from ksketch.core.values import iso_time
from ksketch.errors import UsageError
from ksketch.job.output import FOLD_SIZES, FOREVER
from ksketch.job.window import Span, Window
from ksketch.subscriber.catalog import Catalog, Loss
from ksketch.wire.state import NEVER


@dataclass(frozen=True)
class Range:
    """The windows that lie wholly from `start` to `end`. Of hopping windows, only a run that does not overlap."""

    window: Window | None
    start: int | None = None
    end: int | None = None

    def __post_init__(self) -> None:
        window = self.window
        if window is None and (self.start, self.end) != (None, None):
            raise UsageError("This summary is for all time, so it has no time range. Remove --from and --to.")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise UsageError("The range ends before it starts. Swap --from and --to.")
        if (
            window
            and window.size % window.hop
            and (self.start is None or window.after(self.start - 1) != (self.start, self.end))
        ):
            raise UsageError(
                "This summary's size is no multiple of its hop, so its windows cannot be joined without gaps or "
                "overlaps. Give --from and --to for exactly one window, or add a summary with a plain window."
            )


@dataclass(frozen=True)
class Level:
    """A summary's windows in one topic."""

    topic: str
    window: Window
    fold: str = ""
    loss: Loss = field(default_factory=Loss)
    closed_through: int = FOREVER
    """Of a fold. Its later windows have stale drafts or none."""
    gaps: tuple[Span, ...] = ()

    @property
    def kept(self) -> list[Span]:
        """The times whose windows are not known to lack anything."""
        return subtract([(first_ending_after(self.window, self.loss.through), FOREVER)], self.gaps)

    @property
    def sure(self) -> list[Span]:
        """The times whose windows are known to lack nothing."""
        if self.loss.drafts_too:
            return []
        return intersect(self.kept, [(first_ending_after(self.window, self.loss.perhaps_through), FOREVER)])

    def within(self, spans: Iterable[Span]) -> list[Span]:
        """The whole windows in these times. Only for a fold."""
        return union((self._edge(start, later=True), self._edge(end, later=False)) for start, end in spans)

    def around(self, spans: Iterable[Span]) -> list[Span]:
        """The windows that touch these times. Only for a fold."""
        return union((self._edge(start, later=False), self._edge(end, later=True)) for start, end in spans)

    def _edge(self, moment: int, later: bool) -> int:
        if moment in (NEVER, FOREVER):
            return moment
        start, end = self.window.pane(moment)
        return end if later and start != moment else start


@dataclass(frozen=True)
class Piece:
    """The windows of one topic that start from `start` up to `end`."""

    topic: str
    window: Window | None
    start: int
    end: int
    in_step_with: int | None = None
    """For hopping windows: the start of any window of the run. With None it takes them all."""
    fold: str = ""

    def takes(self, start: int) -> bool:
        if not self.start <= start < self.end:
            return False
        return self.window is None or self.in_step_with is None or self.window.in_step(start, self.in_step_with)


def levels_of(catalog: Catalog, name: str) -> list[Level]:
    """Finest first. Empty for an all-time summary."""
    job, summary = catalog.job, catalog.job.summaries[name]
    if summary.window is None:
        return []
    levels = [Level(job.summary_topic, summary.window, loss=catalog.loss(job.summary_topic, name))]
    for fold in FOLD_SIZES:
        topic, window, coverage = job.fold_topic(fold), summary.fold_window(fold), catalog.coverage(name, fold)
        if window and coverage and catalog.has(topic):
            loss = catalog.loss(topic, name)
            levels.append(Level(topic, window, fold, loss, coverage.closed_through, tuple(coverage.gaps)))
    return levels


def first_ending_after(window: Window, moment: int) -> int:
    """The start of the first window that ends after a moment."""
    return moment if moment in (NEVER, FOREVER) else window.covering(moment)[0][0]


class Plan:
    def __init__(
        self,
        levels: list[Level],
        asked: Range,
        avoid: Iterable[tuple[str, Span]] = (),
        in_step_with: int = 0,
    ) -> None:
        """`avoid` names times of folds, to be used only where nothing finer is kept.

        `in_step_with` places the run of hopping windows if the range has no start.
        """
        self._finest, self._folds, self._asked = levels[0], levels[1:], asked
        window = self._finest.window
        self._start = NEVER if asked.start is None else window.after(asked.start - 1)[0]
        self._end = FOREVER if asked.end is None else asked.end
        self._anchor = in_step_with if asked.start is None else self._start
        self._avoid = list(avoid)
        self.pieces: list[Piece] = []
        """In order of time."""
        self.missing: list[Span] = []
        """What is left out, because no topic keeps it finely enough."""
        self._lay_out(self._choose_folded())

    @property
    def is_whole(self) -> bool:
        return not self.missing and not any(self._doubts())

    def is_whole_in(self, span: Span) -> bool:
        is_doubted = any(span[0] < level.loss.perhaps_through for level in self._doubts())
        return not is_doubted and not intersect([span], self.missing)

    def cuts(self) -> Iterator[str]:
        """Warnings of a range that starts or ends inside a window."""
        if not self.pieces:
            return
        first, last, end = self.pieces[0], self.pieces[-1], self._end
        if self._asked.start not in (None, self._start) and first.start == self._start:
            yield f"--from is inside a window, so the roll-up starts at {iso_time(self._start)}."
        if end != FOREVER and last.window and not last.fold and not last.window.size % last.window.hop:
            open_ended = Piece(last.topic, last.window, last.start, end, last.in_step_with)
            if cut := [start for start, _ in last.window.covering(end) if open_ended.takes(start)]:
                yield f"--to is inside a window, so the roll-up ends at {iso_time(cut[0])}."

    def losses(self) -> Iterator[str]:
        """What retention has taken from the range, and what to ask for instead."""
        if self.missing:
            left_out = " and ".join(map(_stretch, self.missing))
            answered = subtract([(self._start, self._end)], self.missing)
            answer = f"The answer is for {' and '.join(map(_stretch, answered))}." if answered else "Nothing is left."
            yield f"{self._why_missing()}, so this leaves out {left_out}. {answer}{self._whole_range()}"
        for level in self._doubts():
            through = level.loss.perhaps_through
            windows = "its windows" if through == FOREVER else f"its windows before {iso_time(through)}"
            yield f"Records of {level.topic} expired before a worker indexed them, so {windows} may be short."

    def _choose_folded(self) -> dict[str, list[Span]]:
        """By fold, the times to take from it."""
        finest, hops = self._finest, self._finest.window.overlap > 1
        if finest.window.size % finest.window.hop:
            return {}
        # A run of hopping windows must meet a folded window's edges. If the run has expired, a new one starts there.
        restarts = hops and bool(subtract([(self._start, self._end)], finest.sure))
        usable = {}
        for level in self._folds:
            avoided = [] if restarts else [span for fold, span in self._avoid if fold == level.fold]
            usable[level.fold] = subtract(intersect(level.sure, [(NEVER, level.closed_through)]), avoided)
        taken = self._share_out(usable, must_meet=hops and not restarts)
        for level in self._folds:
            # Where nothing finer is left, even an open window's draft is the best there is.
            lacking = subtract(self._rest(taken), finest.sure)
            if finest.loss.perhaps_through == FOREVER and not finest.loss.drafts_too:
                # The index is behind. The newest windows are likely kept, and a fold's draft may be days old.
                lacking = subtract(lacking, intersect(finest.kept, [(level.closed_through, FOREVER)]))
            usable[level.fold] = union(usable[level.fold] + intersect(level.around(lacking), level.kept))
            taken = self._share_out(usable, must_meet=hops and not restarts)
        return taken

    def _share_out(self, usable: dict[str, list[Span]], must_meet: bool) -> dict[str, list[Span]]:
        taken: dict[str, list[Span]] = {}
        for level in reversed(self._folds):
            spans = level.within(intersect(self._rest(taken), usable[level.fold]))
            taken[level.fold] = [span for span in spans if not must_meet or all(map(self._is_in_step, span))]
        return taken

    def _is_in_step(self, edge: int) -> bool:
        return edge in (NEVER, FOREVER) or self._finest.window.in_step(edge, self._anchor)

    def _rest(self, taken: dict[str, list[Span]]) -> list[Span]:
        return subtract([(self._start, self._end)], (span for spans in taken.values() for span in spans))

    def _lay_out(self, taken: dict[str, list[Span]]) -> None:
        finest, window, rest = self._finest, self._finest.window, self._rest(taken)
        for level in self._folds:
            self.pieces += [
                Piece(level.topic, level.window, *span, fold=level.fold) for span in taken.get(level.fold, ())
            ]
        self.missing = subtract(rest, finest.kept)
        for start, end in intersect(rest, finest.kept):
            first, anchor = start, None
            if window.overlap > 1:
                anchor = end if end != self._end else self._anchor if start == NEVER else start
                while first != NEVER and not window.in_step(first, anchor):
                    first = window.after(first)[0]
                self.missing = union([*self.missing, (start, min(first, end))])
            self.pieces.append(Piece(finest.topic, window, first, first_ending_after(window, end), anchor))
        self.pieces.sort(key=lambda piece: piece.start)

    def _doubts(self) -> Iterator[Level]:
        for level in (self._finest, *self._folds):
            if any(piece.fold == level.fold and piece.start < level.loss.perhaps_through for piece in self.pieces):
                yield level

    def _why_missing(self) -> str:
        kept_from, size = self._finest.kept[0][0], format_duration(self._finest.window.size)
        if kept_from <= self.missing[0][0]:
            return f"The hopping {size} windows may have expired in part, and do not meet the folded ones"
        return f"The {size} windows before {iso_time(kept_from)} are no longer kept (see output.keep)"

    def _whole_range(self) -> str:
        """Names the narrowest range around the asked one that lacks nothing."""
        widened = [(self._start, self._end)]
        for lacking in self.missing:
            covers = (level.around([lacking]) for level in self._folds if not subtract([lacking], level.kept))
            if (cover := next(covers, None)) is None:
                return ""
            widened += cover
        return f" It would be whole for {_stretch(union(widened)[0])}."


def _stretch(span: Span) -> str:
    start, end = span
    if start == NEVER:
        return "all time" if end == FOREVER else f"the time before {iso_time(end)}"
    return f"the time from {iso_time(start)}" if end == FOREVER else f"{iso_time(start)} to {iso_time(end)}"
