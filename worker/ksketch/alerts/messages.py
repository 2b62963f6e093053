"""Events as each type of receiver takes them. Groups and explanations are the input's text, and must stay text."""

from typing import Any

from ksketch.core.label_names import group_labels, label_names
from ksketch.core.options import MILLISECONDS
from ksketch.core.text import printable
from ksketch.core.values import iso_time
from ksketch.decoding.timestamps import parse_time
from ksketch.wire.alerts import Event

RESEND_EVERY = 30_000
"""Alertmanager forgets its alerts when it restarts."""

_FIRES_FOR = MILLISECONDS["h"]
"""Alertmanager resolves what it has not heard of for this long. A restart of ours must not look like a resolution."""

_CLOCK_SKEW = 10_000
_LONGEST_SLACK_TEXT = 3000
_ZERO_WIDTH_SPACE = "\u200b"


def for_alertmanager(event: Event, now: int) -> dict[str, Any]:
    labels = {**event.labels, "alertname": event.alert, "ksketch_job": event.job}
    if event.summary:
        labels["summary"] = event.summary
    if event.scope == "others":
        labels["others"] = "true"
    labels |= group_labels(event.group, event.scope == "overflow", label_names(list(event.group), event.labels))
    notes = {"summary": event.text, "description": event.explanation_text, "note": event.note, "ksketch_id": event.id}
    if event.status == "firing":
        ends = now + _FIRES_FOR
    else:
        # An end that is still to come by Alertmanager's clock would lose against the later end that it has.
        ends = max(parse_time(event.since) or 0, (parse_time(event.at) or 0) - _CLOCK_SKEW)
    annotations = {name: text for name, text in notes.items() if text}
    return {"labels": labels, "annotations": annotations, "startsAt": event.since, "endsAt": iso_time(ends)}


def for_slack(event: Event) -> dict[str, Any]:
    """Slack shows the blocks, which are plain text. Its imitators show `text`, so there the input is fenced as code."""
    title = _escaped(printable(f"{event.status.upper()}: {event.alert} ({event.job})"))
    details = [event.text, *filter(None, [event.explanation_text])]
    footer = f"since {event.since}, id {event.id}"
    sections = [title, *map(_escaped, filter(None, [*details, event.note]))]
    blocks: list[dict[str, Any]] = [{"type": "section", "text": _plain(each)} for each in sections]
    blocks.append({"type": "context", "elements": [_plain(footer)]})
    fenced = _escaped("\n\n".join(details)).replace("`", "'")
    for opener in ("@", "://", "www."):
        fenced = fenced.replace(opener, opener[0] + _ZERO_WIDTH_SPACE + opener[1:])
    lines = [title, f"```\n{_cut(fenced)}\n```", *filter(None, [_escaped(event.note)]), footer]
    return {"text": "\n".join(lines), "blocks": blocks, "unfurl_links": False, "unfurl_media": False}


def _plain(text: str) -> dict[str, Any]:
    return {"type": "plain_text", "text": _cut(text), "emoji": False}


def _escaped(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_SLACK_TEXT else text[: _LONGEST_SLACK_TEXT - 3] + "..."
