"""What a rebuild must replace, so that a summary's windows, hours and days agree afterwards."""

from ksketch.core.spans import Span, overlap
from ksketch.job import Summary
from ksketch.job.output import FOREVER
from ksketch.job.window import ALL_TIME, Window
from ksketch.recovery.published import Part, Published, newest
from ksketch.recovery.recount import Recount
from ksketch.wire.state import NEVER, Checkpoint

EVERYTHING: Span = (NEVER, FOREVER)


def covered(window: Window, span: Span) -> Span:
    """From the first to the last of the windows that overlap a span."""
    start = NEVER if span[0] == NEVER else window.covering(span[0])[0][0]
    return start, FOREVER if span[1] == FOREVER else window.covering(span[1] - 1)[-1][1]


class Extent:
    """Every window, hour and day that overlaps `span` is replaced.

    An hour or a day at its edge takes the rest of its time from the published windows. Where those cannot be added
    up, the span grows to whole hours and days.
    """

    def __init__(self, name: str, summary: Summary, checkpoints: list[Checkpoint], published: Published) -> None:
        self.span = EVERYTHING
        self._name, self._checkpoints, self._published = name, checkpoints, published
        stored = [
            fold for fold in checkpoints[0].windows[name] if all(fold in each.windows[name] for each in checkpoints)
        ]
        windows = {fold: summary.fold_window(fold) if fold else summary.window for fold in stored}
        self.levels = {fold: window for fold, window in windows.items() if window is not None}
        """The summary's own windows under the empty string, and its folds. An all-time summary has none."""
        self.is_hopping = summary.window is not None and summary.window.overlap > 1
        self._outside: list[Part] = []

    @property
    def needed(self) -> Span:
        """The times whose input is counted again."""
        return covered(self.levels[""], self.span) if self.levels else EVERYTHING

    @property
    def open_from(self) -> int:
        """Where the first window, hour or day starts that is still open."""
        return min((self._open_from(fold) for fold in self.levels), default=NEVER)

    def is_open(self, owner: int, fold: str, span: Span) -> bool:
        return span == ALL_TIME or span[1] > self._checkpoints[owner].windows[self._name][fold].closed_through

    def is_replaced(self, part: Part) -> bool:
        """A late part from after the checkpoint holds only input that is not counted again. It stays."""
        return part.owner >= len(self._checkpoints) or part.sequence <= self._checkpoints[part.owner].sequence

    def choose(self, asked: Span, recount: Recount) -> None:
        """It gives `recount` the published windows that the hours and days at the edges need."""
        recount.clear()
        if not self.levels:
            return
        self.span = self._widened(asked, to_folds=self.is_hopping)
        if not self.is_hopping and not self._take_outside(recount):
            recount.clear()
            self.span, self._outside = self._widened(asked, to_folds=True), []

    def is_complete(self, fold_span: Span, recount: Recount) -> bool:
        """Whether the windows that an hour or a day takes as they were published hold all of their input."""
        if self.is_hopping:
            return True
        outside = [part for part in self._outside if fold_span[0] <= part.start < fold_span[1]]
        in_input = sum(count for pane, count in recount.events_elsewhere.items() if fold_span[0] <= pane < fold_span[1])
        return all(part.complete for part in outside) and sum(part.events for part in outside) >= in_input

    def _open_from(self, fold: str) -> int:
        closed = min(each.windows[self._name][fold].closed_through for each in self._checkpoints)
        return NEVER if closed == NEVER else self.levels[fold].covering(closed)[0][0]

    def _widened(self, span: Span, to_folds: bool) -> Span:
        own = self.levels[""]
        # From before the summary was dropped and given other windows.
        misfits = [
            each
            for fold, window in self.levels.items()
            for each in self._published.spans(self._name, fold)
            if each != ALL_TIME and each not in window.covering(each[0])
        ]
        while True:
            start = NEVER if span[0] == NEVER else own.pane(span[0])[0]
            spans = [(start, FOREVER if span[1] == FOREVER else own.pane(span[1] - 1)[1])]
            spans += [each for each in misfits if overlap([each], [span])]
            spans += [covered(window, span) for fold, window in self.levels.items() if fold and to_folds]
            if self.is_hopping and span[1] > self._open_from(""):
                # Open windows share their panes, so it is all of them or none.
                spans.append((self._open_from(""), FOREVER))
            wider = min(start for start, _ in spans), max(end for _, end in spans)
            if wider == span:
                return span
            span = wider

    def _take_outside(self, recount: Recount) -> bool:
        published, (start, end) = self._published, self.span
        edges = {
            (fold, window.pane(moment))
            for fold, window in self.levels.items()
            for moment in (start, end - 1)
            if fold and NEVER < moment < FOREVER - 1
        }
        outside: dict[bytes, Part] = {}
        for fold, edge in sorted(edges):
            within = published.parts(
                'summary = ? AND fold = ? AND start < ? AND "end" > ?', self._name, "", *edge[::-1]
            )
            finer = [part for part in newest(filter(self.is_replaced, within)) if part.events]
            rest = [part for part in finer if not overlap([part.span], [self.span])]
            folded = newest(filter(self.is_replaced, published.parts_in(self._name, fold, edge)))
            some_expired = published.may_have_expired and _events(folded) > _events(finer)
            if some_expired or not all(
                part.has_sketches and edge[0] <= part.start < part.end <= edge[1] for part in rest
            ):
                return False
            outside |= {part.key: part for part in rest}
        self._outside = list(outside.values())
        return all(
            recount.add_published(part.key, value, part.owner) for part, value in published.values(self._outside)
        )


def _events(parts: list[Part]) -> int:
    return sum(part.events for part in parts)
