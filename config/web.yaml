# Latency, users and heavy clients of a web service, per endpoint and minute.
edition: 2
name: web
kafka:
  bootstrap.servers: ${KAFKA_BOOTSTRAP:-localhost:9092}
input:
  topics: [requests]
  timestamp: ts
summaries:
  by_endpoint:
    group_by: [endpoint]
    window: 1m
    metrics:
      latency:  {type: quantiles, field: latency_ms, quantiles: [0.5, 0.99, 0.999]}
      users:    {type: distinct, field: user.id}
      top_ips:  {type: heavy_hitters, field: ip, top: 10}
      size:     {type: stats, field: bytes}
      examples: {type: sample, size: 5, fields: [ip, latency_ms]}
# `ksketch alert` publishes these to web-alerts. To be called too, add `receivers`: see docs/alerts.md.
alerts:
  slow:
    summary: by_endpoint
    when: latency.p99 > 500
    windows: 3
    min_count: 100
