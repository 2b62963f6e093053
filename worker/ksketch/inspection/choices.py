"""Chooses from a profile what a first job should date, group, measure and count."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ksketch.core.options import DAY, MILLISECONDS
from ksketch.core.paths import PARENT
from ksketch.inspection import names
from ksketch.inspection.profile import FEW, Field
from ksketch.job.window import Window

_COMMON, _USUAL, _OCCASIONAL = 0.9, 0.5, 0.15
_MOST_GROUPS, _LONGEST_LABEL = 300, 80
_MOST_TIMESTAMPS = 3
_SEVERAL = 10
_WINDOWS = [
    *({"size": size} for size in ("1m", "5m", "15m", "1h", "1d")),
    {"size": "1w", "offset": "4d"},
    *({"size": size} for size in ("1mo", "1y")),
]
_FAILURES = {
    *("error", "err", "fatal", "severe", "critical", "crit", "alert", "emerg", "panic"),
    *("fail", "failed", "failure", "timeout", "declined", "rejected"),
}
_PINO_LEVELS = {10, 20, 30, 40, 50, 60}


@dataclass
class Errors:
    field: Field
    test: dict[str, Any]


@dataclass
class Choices:
    times: list[Field]
    group: Field | None
    measures: list[Field]
    errors: Errors | None
    actor: Field | None
    """Whose distinct values and heavy hitters to count."""
    tags: Field | None
    reference: Field | None

    @property
    def fields(self) -> list[Field]:
        errors = self.errors.field if self.errors else None
        chosen = [*self.times, self.group, *self.measures, errors, self.actor, self.tags, self.reference]
        return list(dict.fromkeys(filter(None, chosen)))


def choose(fields: list[Field], options: dict[str, Any]) -> Choices:
    """`options` are those of the job's `input`."""
    usable = [field for field in fields if not field.sensitive]
    known = {field.path: field for field in usable}
    is_span = options.get("format") == "otlp" and "duration_ms" in known
    # Other routes will come, even if the sample has one.
    varying = [field for field in usable if not field.is_constant or _is_route(field)]
    labels = [field for field in varying if field.kind in ("text", "id") and field.share >= _USUAL]

    errors = Errors(known["status"], {"equals": "ERROR"}) if is_span else _errors(usable)
    service = known.get("service.name") if options.get("format") == "otlp" else None
    group = service or _group([field for field in labels if not errors or field is not errors.field])
    if errors and not group and errors.field in labels and (group := _group([errors.field])):
        # The groups' counts say the same.
        errors = None
    others = [field for field in labels if field is not group and not (errors and field is errors.field)]
    actor = known["name"] if is_span and known["name"] in others else _actor(others, group)
    return Choices(
        times=[each for each in usable if each.path == "__ts_ms" and each.kind == "time"] or _times(usable),
        group=group,
        measures=[known["duration_ms"]] if is_span else _measures(varying),
        errors=errors,
        actor=actor,
        tags=next((field for field in varying if _holds_tags(field)), None),
        reference=_first(filter(_is_reference, others), names.REFERENCES),
    )


def choose_window(times: dict[int, int], group: Field | None) -> dict[str, str]:
    """The shortest in which a group has several events. `times` are by event."""
    span = max(times.values(), default=0) - min(times.values(), default=0)
    # A chart of the sample should not have thousands of points.
    whole_days = bool(times) and all(moment % DAY == 0 for moment in times.values())
    shortest = DAY if span > 7 * DAY or whole_days else MILLISECONDS["h"] if span > 3 * MILLISECONDS["h"] else 0
    labels = group.by_row if group else {}
    for options in _WINDOWS:
        if (window := Window.model_validate(options)).size >= shortest:
            cells = {(window.pane(moment), repr(labels.get(row))) for row, moment in times.items()}
            if len(times) >= _SEVERAL * len(cells) or window.size >= span or len(times) < FEW:
                break
    return options


def is_duration(field: Field) -> bool:
    return not set(field.words).isdisjoint(names.DURATIONS)


def adds_up(field: Field) -> bool:
    """Whether its sum means something, so that it can be a weight."""
    return not set(field.words).isdisjoint([*names.DURATIONS, *names.AMOUNTS]) and min(field.numbers) >= 0


def repeats(field: Field) -> bool:
    return field.distinct < 0.9 * len(field.values) or len(field.values) < FEW


def _hint(field: Field, hints: Sequence[str]) -> int:
    return min((hints.index(word) for word in field.words if word in hints), default=len(hints))


def _ranked(fields: Iterable[Field], hints: Sequence[str]) -> list[Field]:
    return sorted(fields, key=lambda f: (_hint(f, hints), f.share < _COMMON, -f.distinct, len(f.path)))


def _first(fields: Iterable[Field], hints: Sequence[str]) -> Field | None:
    return next(iter(_ranked(fields, hints)), None)


def _times(fields: list[Field]) -> list[Field]:
    """One field, or a few if the events have theirs under different names."""
    candidates = _ranked([field for field in fields if field.kind == "time"], names.TIMES)
    candidates.sort(key=lambda field: field.path.startswith(PARENT))
    candidates.sort(key=lambda f: (not names.OTHER_TIMES.isdisjoint(f.words), f.is_constant, f.share < _COMMON))
    candidates = [
        field for field in candidates if field.share >= _COMMON or _hint(field, names.TIMES) < len(names.TIMES)
    ]
    chosen: list[Field] = []
    dated: set[int] = set()
    for field in candidates:
        if len(chosen) < _MOST_TIMESTAMPS and 2 * len(dated.intersection(field.rows)) < len(field.rows):
            chosen.append(field)
            dated.update(field.rows)
    covered = len(dated) * chosen[0].share / len(chosen[0].rows) if chosen else 0
    return chosen if covered >= _COMMON else [field for field in candidates if field.share >= _COMMON][:1]


def _subject(field: Field) -> str:
    """`user` for user.id and userName, but `agent` for user_agent."""
    return next((word for word in reversed(field.words) if word not in ("id", "name", "code", "address")), "")


def _group(labels: list[Field]) -> Field | None:
    def rank(field: Field) -> tuple[int, bool, int, int]:
        subject = _subject(field)
        hint = names.GROUPS.index(subject) if subject in names.GROUPS else len(names.GROUPS)
        if _is_route(field):
            hint = -1
        elif hint == len(names.GROUPS) and subject in names.ACTORS:
            # Users and addresses are few only in a small sample.
            hint += 1
        # With no hint from its name, a word is a likelier category than a number.
        return hint, field.kind == "id", -field.distinct, len(field.path)

    def is_category(field: Field) -> bool:
        is_hinted = _subject(field) in names.GROUPS
        if len(field.values) < FEW:
            return is_hinted and field.share >= _COMMON
        is_short = all(len(str(value)) <= _LONGEST_LABEL for value in field.probe)
        is_few = field.distinct <= min(_MOST_GROUPS, len(field.values) // 4)
        return is_few and is_short and (is_hinted or (field.share >= _COMMON and not _is_prose(field)))

    return min(filter(is_category, labels), key=rank, default=None)


def _is_route(field: Field) -> bool:
    return (field.expression or "").startswith("route(")


def _is_prose(field: Field) -> bool:
    return field.words[-1] in ("message", "msg", "log", "body", "description", "comment", "text", "agent")


def _measures(fields: list[Field]) -> list[Field]:
    """Two, and not two spellings of the same."""

    def is_measure(field: Field) -> bool:
        is_flag = len(field.values) >= FEW and set(field.numbers) <= {0, 1}
        return not is_flag and field.share >= (_OCCASIONAL if is_duration(field) else _USUAL)

    # A parent's number would count once for each of its events.
    own = [field for field in fields if field.kind == "number" and not field.path.startswith(PARENT)]
    numbers = [field for field in own if is_measure(field) and not _is_time_of_day(field) and field.path != "__ts_ms"]
    ranked = _ranked(numbers, names.MEASURES)
    ranked.sort(key=lambda field: field.share < _USUAL and any(is_duration(f) and f.share >= _USUAL for f in ranked))
    if len(ranked) < 2:
        return ranked
    first = _hint(ranked[0], names.MEASURES)
    different = (field for field in ranked[1:] if _hint(field, names.MEASURES) != first)
    return [ranked[0], next(different, ranked[1])]


def _is_time_of_day(field: Field) -> bool:
    """Such as 1430."""
    on_the_clock = all(isinstance(each, int) and 0 <= each <= 2400 and each % 100 < 60 for each in field.numbers)
    return "time" in field.words and field.distinct >= FEW and on_the_clock and max(field.numbers) >= 100


def _errors(fields: list[Field]) -> Errors | None:
    for find in (_failed_status, _failed_outcome, _failure_flag):
        for field in sorted(fields, key=lambda each: (-round(each.share, 1), len(each.words))):
            if test := find(field):
                return Errors(field, test)
    return None


def _failed_status(field: Field) -> dict[str, Any] | None:
    is_status = field.kind == "id" and field.words[-1] in ("status", "code") and field.share >= _OCCASIONAL
    if is_status and all(number == 0 or 100 <= number < 600 for number in field.numbers):
        return {"gte": 500} if any(number in (200, 201, 202, 204) for number in field.numbers) else None
    return None


def _failed_outcome(field: Field) -> dict[str, Any] | None:
    is_level = field.words[-1] in names.LEVELS
    if field.share < _USUAL or not (is_level or field.words[-1] in names.OUTCOMES):
        return None
    if field.kind == "id":
        return {"gte": 50} if is_level and 30 in field.numbers and set(field.numbers) <= _PINO_LEVELS else None
    seen = {value for value in field.values if isinstance(value, str)}
    failures = {value for value in seen if value.lower() in _FAILURES}
    if is_level:
        # The sample may lack the worst levels. They will be spelt as `info` is.
        for spell in (str.upper, str.lower, str.title):
            if not seen.isdisjoint(map(spell, ("info", "information", "debug", "warn", "warning"))):
                is_syslog = not seen.isdisjoint(["notice", "err"]) or ("severity" in field.words and spell is str.lower)
                worst = ("error", "err", "crit", "alert", "emerg") if is_syslog else ("error", "critical", "fatal")
                failures.update(map(spell, worst))
    return {"in": sorted(failures)} if failures else None


def _failure_flag(field: Field) -> dict[str, Any] | None:
    last = field.words[-1]
    if field.kind == "boolean" and last in ("error", "failed", "failure", "success", "succeeded", "ok"):
        return {"equals": last in _FAILURES}
    is_detail = field.path in ("error", "exception", "error.message", "error.type") and field.kind == "text"
    return {"exists": True} if is_detail and field.share < _USUAL and "" not in field.values else None


def _actor(labels: list[Field], group: Field | None) -> Field | None:
    def follows_the_group(field: Field) -> bool:
        """One value in each group, as a pod has one image."""
        if group is None or len(field.values) < FEW:
            return False
        return len({repr((group.by_row.get(row), value)) for row, value in field.by_row.items()}) <= group.distinct + 1

    def rank(field: Field) -> tuple[int, bool, int]:
        hint = names.ACTORS.index(_subject(field)) if _subject(field) in names.ACTORS else len(names.ACTORS)
        return hint, field.kind == "id" and field.words[-1] != "id", -field.distinct

    def is_actor(field: Field) -> bool:
        is_varied = field.distinct >= _SEVERAL and repeats(field) and (field.kind == "text" or field.words[-1] == "id")
        if _is_prose(field) and field.distinct > len(field.values) / 4:
            return False
        return (_subject(field) in names.ACTORS or is_varied) and not follows_the_group(field)

    return min(filter(is_actor, labels), key=rank, default=None)


def _holds_tags(field: Field) -> bool:
    if field.kind != "array":
        return False
    items = [item for value in field.probe if isinstance(value, list) for item in value]
    is_short = len(items) <= _SEVERAL * len(field.probe)
    is_usual = len(items) >= _USUAL * len(field.probe) / field.share
    return is_short and is_usual and all(isinstance(item, str) for item in items) and len(set(items)) < len(items)


def _is_reference(field: Field) -> bool:
    if field.words[-1] != "id" or (2 * field.distinct < len(field.values) and "trace" not in field.words):
        return False
    return len(field.words) == 1 or any(
        word in names.REFERENCES and after == "id" for word, after in pairwise(field.words)
    )
