"""Sets of times or offsets, as sorted lists of spans that do not touch."""

from collections.abc import Iterable

Span = tuple[int, int]
"""A start, and an end that is not included."""


def union(spans: Iterable[Span], slack: int = 0) -> list[Span]:
    """Spans that are at most `slack` apart become one."""
    joined: list[Span] = []
    for start, end in sorted(span for span in spans if span[0] < span[1]):
        if joined and start <= joined[-1][1] + slack:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return joined


def intersect(some: Iterable[Span], others: list[Span]) -> list[Span]:
    return union((max(one[0], other[0]), min(one[1], other[1])) for one in some for other in others)


def subtract(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    left = union(spans)
    for hole_start, hole_end in union(holes):
        cut = (((start, min(end, hole_start)), (max(start, hole_end), end)) for start, end in left)
        left = [span for pair in cut for span in pair if span[0] < span[1]]
    return left


def overlap(some: Iterable[Span], others: list[Span]) -> bool:
    return any(one[0] < other[1] and other[0] < one[1] for one in some for other in others)


def outline(spans: Iterable[Span], most: int, slack: int = 0) -> list[Span]:
    """At most `most` spans that cover these. The narrowest gaps are closed, so a far-off span stays apart."""
    joined = union(spans, slack)
    while len(joined) > most:
        at = min(range(1, len(joined)), key=lambda index: joined[index][0] - joined[index - 1][1])
        joined[at - 1 : at + 1] = [(joined[at - 1][0], joined[at][1])]
    return joined
