"""`ksketch ui`: a live dashboard, and the latest summaries as Prometheus metrics."""

USUAL_PORT = 8321
