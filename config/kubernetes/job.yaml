# Replace this with your job. Variables come from the optional Secret `ksketch`.
edition: 2
name: web
kafka:
  bootstrap.servers: ${KAFKA_BOOTSTRAP:-kafka:9092}
input:
  topics: [requests]
  timestamp: ts
limits:
  # Keep this well under the container's memory limit.
  merge_memory: 512MiB
summaries:
  by_endpoint:
    group_by: [endpoint]
    window: 1m
    metrics:
      latency: {type: quantiles, field: latency_ms}
      users:   {type: distinct, field: user.id}
