"""The job file's `alerts` and `receivers`. Only `ksketch alert` acts on them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationError, model_validator
from pydantic_core import InitErrorDetails

from ksketch.core.expressions.tree import ExpressionError
from ksketch.core.label_names import RESERVED
from ksketch.core.options import MILLISECONDS, Options, Period, as_list, did_you_mean
from ksketch.job.alert_condition import check_condition, figures_in, holds
from ksketch.job.document import Location
from ksketch.job.output import Output
from ksketch.job.summary import Label, Summary
from ksketch.metrics import Metric
from ksketch.metrics.display import Answer
from ksketch.metrics.report import Entry

COUNT = "count"

Names = Annotated[tuple[str, ...], BeforeValidator(as_list, json_schema_input_type=str | list[str])]
Windows = Annotated[int, Field(ge=1, le=60)]
Mistake = tuple[Location, ValueError]

_FOR_SILENCE = {"silence", "labels", "note", "notify"}
_OWN_HEADERS = {"host", "content-length", "transfer-encoding", "connection", "idempotency-key"}


def _check_url(secret: SecretStr) -> SecretStr:
    """An empty one passes, so that workers need not be given it."""
    try:
        parts = urlsplit(url := secret.get_secret_value())
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if url and not (is_valid and re.fullmatch(r"[!-~]+", url)):
        raise ValueError("must be an http:// or https:// URL, in ASCII and with no spaces or line breaks")
    return secret


def _check_headers(headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
    for name, value in headers.items():
        if not re.fullmatch(r"[A-Za-z0-9_-]+", name):
            raise ValueError("a header's name has only letters, digits, dashes and underscores")
        if name.lower() in _OWN_HEADERS:
            raise ValueError(f"ksketch sets {name} itself. Remove it")
        if not re.fullmatch(r"[ -~]*", value.get_secret_value()):
            raise ValueError(f"the value of {name} must be ASCII, with no line break")
    return headers


def _check_labels(labels: dict[str, str]) -> dict[str, str]:
    for name in labels:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
            raise ValueError(f"{name!r} is no label name. Start with a letter, and use letters, digits and underscores")
        if name in RESERVED - {"job", "instance"}:
            raise ValueError(f"the label {name!r} has a meaning already. Rename it")
    return labels


class Receiver(Options):
    type: Literal["alertmanager", "slack", "webhook"]
    url: Annotated[SecretStr, AfterValidator(_check_url)]
    headers: Annotated[dict[str, SecretStr], AfterValidator(_check_headers)] = Field(default_factory=dict)
    timeout: Period = 10_000


class Alert(Options):
    """In a loaded job, an alert with a condition has `summary` and `by`, and every alert has `notify`."""

    when: Annotated[str, AfterValidator(check_condition)] | None = None
    silence: Period | None = None
    summary: str | None = None
    by: Names | None = None
    groups: Names = ()
    windows: Windows = 1
    resolve_after: Windows | None = None
    min_count: int = Field(default=0, ge=0)
    on: Literal["bound", "estimate"] = "bound"
    drafts: bool = False
    max_groups: int = Field(default=10, ge=1, le=1000)
    max_delay: Period = 10 * MILLISECONDS["m"]
    explain: bool = True
    labels: Annotated[dict[str, Label], AfterValidator(_check_labels)] = Field(default_factory=dict)
    note: str = Field(default="", max_length=1000)
    notify: Names | None = None

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if (self.when is None) == (self.silence is None):
            raise ValueError("give either 'when', such as latency.p99 > 500, or 'silence', such as 5m")
        if self.silence and (others := sorted(self.model_fields_set - _FOR_SILENCE)):
            raise ValueError(
                f"'silence' is of the whole job, and takes no {others[0]!r}. For a summary or a group that has no "
                "events, write `when: count == 0`"
            )
        return self

    @property
    def windows_to_resolve(self) -> int:
        return self.resolve_after or max(self.windows, 2)


def figures_of(name: str, kind: type[Metric], entry: Entry) -> dict[str, Answer]:
    """By the names that a condition has for them."""
    return {f"{name}.{each.label}" if each.label else name: each for each in kind.figures(entry)}


def metrics_by_figure(summary: Summary) -> dict[str, str | None]:
    """The count of events is of no metric."""
    found: dict[str, str | None] = {COUNT: None}
    for name, metric in summary.metrics.items():
        found |= dict.fromkeys(figures_of(name, type(metric), _empty_entry(metric)), name)
    return found


def metrics_in(condition: str, summary: Summary) -> dict[str, Metric]:
    owners = metrics_by_figure(summary)
    return {name: summary.metrics[name] for figure in figures_in(condition) if (name := owners.get(figure))}


def complete_alerts(
    alerts: Mapping[str, Alert], summaries: Mapping[str, Summary], receivers: Mapping[str, Receiver], output: Output
) -> dict[str, Alert]:
    """Fills in what follows from the rest of the job. Raises ValidationError with each mistake at its place."""
    completed, errors = {}, []
    for name, alert in alerts.items():
        mistakes = list(_unknown("notify", alert.notify or (), list(receivers), "the job has no receiver"))
        filled: dict[str, Any] = {"notify": tuple(dict.fromkeys(receivers if alert.notify is None else alert.notify))}
        if alert.when is not None:
            chosen = alert.summary or next(iter(summaries))
            if alert.summary is None and len(summaries) > 1:
                mistakes.append(((), ValueError(f"say which 'summary' it is about: {', '.join(summaries)}")))
            elif chosen not in summaries:
                mistakes += _unknown("summary", [chosen], list(summaries), "the job has no summary")
            else:
                fields = summaries[chosen].group_by
                filled |= {"summary": chosen, "by": tuple(f for f in fields if alert.by is None or f in alert.by)}
                mistakes += _mistakes(alert, alert.when, summaries[chosen], output)
        completed[name] = alert.model_copy(update=filled)
        errors += [
            InitErrorDetails(type="value_error", loc=("alerts", name, *place), input=None, ctx={"error": error})
            for place, error in mistakes
        ]
    if errors:
        raise ValidationError.from_exception_data("Job", errors)
    return completed


def _empty_entry(metric: Metric) -> Entry:
    return metric.entry(metric.new_sketch(), 0, 0, 0, 0)


def _has_bounds(metric: Metric) -> bool:
    return bool(_empty_entry(metric).get("bounded", True))


def _unknown(key: str, given: Iterable[str], known: list[str], problem: str) -> Iterator[Mistake]:
    for index, name in enumerate(given):
        if name not in known:
            hint = did_you_mean(name, known) or (f" Choose from {', '.join(known)}" if known else " Remove it")
            yield (key, index), ValueError(f"{problem} {name!r}.{hint}")


def _mistakes(alert: Alert, when: str, summary: Summary, output: Output) -> Iterator[Mistake]:
    fields = list(summary.group_by)
    yield from _unknown("by", alert.by or (), fields, "the summary is not grouped by")
    if not all("=" in each for each in alert.groups):
        yield ("groups",), ValueError("each is FIELD=VALUE, such as endpoint=/cart")
    filtered = [each.partition("=")[0] for each in alert.groups]
    yield from _unknown("groups", filtered, fields, "the summary is not grouped by")
    yield from _mistakes_in_figures(alert, when, summary)
    if summary.window is None and alert.windows > 1:
        yield ("windows",), ValueError("the summary is for all time, and has no windows to count. Remove it")
    if alert.drafts and summary.window and holds(when, {COUNT: (0, 0)}):
        yield ("drafts",), ValueError("every window would fire as it opens, when it has few events. Remove it")
    adds_up = alert.by is not None and set(fields) - set(alert.by) and metrics_in(when, summary)
    reads_drafts = alert.drafts or summary.window is None
    if adds_up and (output.sketches == "never" or (output.sketches == "final" and reads_drafts)):
        yield ("by",), ValueError("to add groups up it needs their sketches. Set output.sketches to always")


def _mistakes_in_figures(alert: Alert, when: str, summary: Summary) -> Iterator[Mistake]:
    owners = metrics_by_figure(summary)
    for figure in figures_in(when):
        offset = max(when.find(figure), 0)
        if figure not in owners:
            hint = f"{did_you_mean(figure, owners)} It has {', '.join(owners)}"
            yield ("when",), ExpressionError(f"the summary has no such figure.{hint}", offset)
        elif (name := owners[figure]) and alert.on == "bound" and not _has_bounds(summary.metrics[name]):
            problem = "this figure has no bound that could prove anything. Add `on: estimate`"
            yield ("when",), ExpressionError(problem, offset)
