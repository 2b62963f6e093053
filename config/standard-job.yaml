# The job that benchmarks/worker measures, over the records of benchmarks/worker/workload.py.
edition: 2
name: standard
kafka:
  bootstrap.servers: ${KAFKA_BOOTSTRAP:-localhost:9092}
input:
  topics: [standard-requests]
  timestamp: ts
output:
  every: 2s
summaries:
  by_endpoint:
    group_by: [endpoint]
    window: 1m
    metrics:
      latency: {type: quantiles, field: latency_ms, quantiles: [0.5, 0.9, 0.99]}
      users: {type: distinct, field: user}
      top_ips: {type: heavy_hitters, field: ip, top: 10}
      examples: {type: sample, size: 20}
