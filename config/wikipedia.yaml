# Wikipedia edits, as in Apache Druid's quickstart sample: per channel and hour, and for all time.
edition: 2
name: wikipedia
kafka:
  bootstrap.servers: ${KAFKA_BOOTSTRAP:-localhost:9092}
input:
  topics: [wikipedia-edits]
  timestamp: time
summaries:
  hourly:
    group_by: [channel]
    window: 1h
    metrics: &metrics
      delta:     {type: quantiles, field: delta}
      users:     {type: distinct, field: user}
      top_users: {type: heavy_hitters, field: user}
      added:     {type: stats, field: added}
      examples:  {type: sample, size: 5, fields: [page, user, delta]}
  overall:
    metrics: *metrics
