# The job of `ksketch demo`. Its windows are short so that there is something to see at once.
edition: 2
name: ksketch-demo
kafka:
  bootstrap.servers: ${KAFKA_BOOTSTRAP:-localhost:9092}
input:
  topics: [ksketch-demo-requests]
  create_topics: true  # so that workers can start before the traffic
  timestamp: ts
  idle: 5s
output:
  every: 500ms
  drafts: 1s
summaries:
  by_endpoint:
    group_by: [endpoint]
    window: 5s
    grace: 1s
    metrics:
      latency_ms: {type: quantiles, field: latency_ms, quantiles: [0.5, 0.99, 0.999]}
      slow_ip:    {type: heavy_hitters, field: ip, top: 5, weight: latency_ms}  # who waits the longest in all
      top_ip:     {type: heavy_hitters, field: ip, top: 5}
      errors:     {type: share, where: status >= 500}
      users:      {type: distinct, field: user.id}
      bytes:      {type: stats, field: bytes}
      slowest:    {type: sample, method: largest, by: latency_ms, size: 3, fields: [ts, ip, status, latency_ms]}
      examples:   {type: sample, size: 3, fields: [ip, status, latency_ms]}
  all_traffic:
    metrics:
      latency_ms: {type: quantiles, field: latency_ms, quantiles: [0.5, 0.99]}
      users:      {type: distinct, field: user.id}
      top_ip:     {type: heavy_hitters, field: ip, top: 5}
