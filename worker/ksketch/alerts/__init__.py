"""`ksketch alert`: judges the job's published summaries, and tells receivers. docs/alerts.md has the rules.

`watcher` follows the job (`job_progress`, `recent`), and has each alert's `judge` weigh its `readings`. `service`
commits the events with the `state`, and only then lets `delivery` send them as `messages`.
"""

from ksketch.alerts.overview import describe_alerts, read_alerts

__all__ = ["describe_alerts", "read_alerts"]
