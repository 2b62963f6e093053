"""One input partition's event time. Records with wrong dates must neither set it nor stall it."""

from ksketch.stages.event_time import AHEAD, FEWEST, RECENT, newest_trusted
from ksketch.wire.partials import Batch, Progress
from ksketch.wire.state import Ahead, InputState

JUMP = 60_000
"""Event times that are further apart than this disagree."""

SURE = 64
"""With this much support, an event time is never taken back."""

_ALONE_UNTIL_IDLE = 30_000
_AHEAD_REMEMBERED = 24 * 3_600_000


def follow(known: InputState, progress: Progress, batch: Batch) -> None:
    """Brings the partition's event time and silence up to date."""
    now = batch.sent_at
    # The first release sent and stored any timestamp.
    ahead = progress.ahead or min((moment for moment in progress.recent if moment > now + AHEAD), default=None)
    recent = [moment for moment in progress.recent if moment <= now + AHEAD]
    if known.event_time is not None and known.event_time > now + AHEAD:
        known.event_time = None
    known.recent = ([moment for moment in known.recent if moment <= now + AHEAD] + recent)[-RECENT:]
    known.silence = progress.silence
    if ahead is not None:
        _note_ahead(known, ahead, now, alone=not recent)
    elif known.ahead is not None and recent:
        known.ahead.alone_since = None
    if recent:
        told = progress.event_time is not None and progress.event_time <= now + AHEAD
        _vote(known, progress.event_time if told else None, progress.records, now)
    if known.ahead is not None:
        _wait_for_the_clock(known, known.ahead, batch)


def _note_ahead(known: InputState, moment: int, now: int, alone: bool) -> None:
    earlier = known.ahead
    if alone and earlier is not None and earlier.alone_since is not None:
        known.ahead = Ahead(min(moment, earlier.moment), now, earlier.alone_since)
    else:
        known.ahead = Ahead(moment, now, now if alone else None)


def _vote(known: InputState, event_time: int | None, records: int, now: int) -> None:
    """Event time goes back only when more records lie well before a jump than made it."""
    support = SURE if known.support is None else known.support
    if event_time is None and len(known.recent) >= FEWEST:
        event_time = newest_trusted(known.recent)
    if event_time is None:
        support += records
    elif known.event_time is not None and event_time < known.event_time - JUMP:
        if support < SURE and (support := support - records) < 0:
            known.ahead = Ahead(known.event_time, now)
            known.event_time, support = event_time, -support
    elif known.event_time is not None and event_time > known.event_time + JUMP:
        agreeing = sum(moment >= event_time - JUMP for moment in known.recent)
        known.event_time, support = event_time, max(agreeing, records if agreeing == RECENT else 0)
    else:
        known.event_time, support = max(event_time, known.event_time or event_time), support + records
    known.support = None if support >= SURE else support


def _wait_for_the_clock(known: InputState, ahead: Ahead, batch: Batch) -> None:
    """A partition with only such records counts as idle until the wall clock reaches them, and then follows it."""
    now = batch.sent_at
    if ahead.alone_since is not None and now >= ahead.moment:
        known.event_time = now
    elif ahead.alone_since is not None:
        if now - ahead.alone_since >= _ALONE_UNTIL_IDLE and not batch.backlog:
            known.silence = now - ahead.alone_since
    elif now - ahead.seen_at > _AHEAD_REMEMBERED:
        known.ahead = None
