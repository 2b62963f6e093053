"""An edition only picks defaults. Loading turns it into explicit options, each of which any edition can set."""

from typing import Any

LATEST = 2

Section = dict[str, Any]

DEFAULTS: dict[int, Section] = {
    1: {},
    2: {
        "input": {"create_topics": False, "require_readable": True, "require_same": True, "logical_types": True},
        "limits": {"events": 100_000},
        "output": {
            "live": True,
            "drafts": "1m",
            "keep": {"windows": "7d", "1h": "90d", "1d": "forever"},
            "index": True,
            "panes": True,
            "compact": True,
            "compression": "zstd",
            "group_labels": True,
        },
    },
}
"""What each edition sets where the job file is silent. The options' own defaults are those of edition 1."""

METRIC_DEFAULTS: dict[int, dict[str, Section]] = {
    1: {},
    2: {"quantiles": {"method": "paired"}, "sample": {"method": "bottom_k"}},
}
"""The same for metrics, by type."""


def check_edition(edition: int) -> int:
    if edition not in DEFAULTS:
        raise ValueError(f"this ksketch knows the editions 1 to {LATEST}. Use one of them, or upgrade ksketch")
    return edition


def with_defaults(job: Section) -> Section:
    """A job file's values with its edition's defaults written out. What is malformed is left for validation."""
    edition = job.get("edition", 1)
    if not isinstance(edition, int) or edition not in DEFAULTS:
        return job
    if _may_share_summary_topic(job):
        job = _fill(job, {"output": {"keep": {"windows": "forever"}}})
    filled: Section = _fill(job, DEFAULTS[edition])
    if isinstance(summaries := job.get("summaries"), dict):
        filled["summaries"] = {name: _fill_metrics(each, METRIC_DEFAULTS[edition]) for name, each in summaries.items()}
    return filled


def is_stated(values: Any, *location: str) -> bool:
    for key in location:
        if not isinstance(values, dict) or key not in values:
            return False
        values = values[key]
    return True


def _may_share_summary_topic(job: Section) -> bool:
    """A retention on such a topic could delete another job's summaries."""
    return is_stated(job, "output", "topic") and job["output"]["topic"] not in (None, f"{job.get('name')}-summaries")


def _fill(given: Any, defaults: Section) -> Any:
    if not isinstance(given, dict):
        return given
    filled = dict(given)
    for key, default in defaults.items():
        if isinstance(default, dict):
            filled[key] = _fill(given.get(key, {}), default)
        else:
            filled.setdefault(key, default)
    return filled


def _fill_metrics(summary: Any, defaults: dict[str, Section]) -> Any:
    if not is_stated(summary, "metrics") or not isinstance(summary["metrics"], dict):
        return summary
    metrics = {
        name: _fill(metric, defaults.get(str(metric["type"]), {})) if is_stated(metric, "type") else metric
        for name, metric in summary["metrics"].items()
    }
    return {**summary, "metrics": metrics}
