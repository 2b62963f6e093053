# Only ever loaded, never run.
name: ${KSKETCH_UNSET_VARIABLE:-web}
kafka: {bootstrap.servers: "kafka.invalid:9092", client.id: "$${literal}", linger.ms: 5}
input:
  topics: [requests, ^logs-.*]
  format: avro
  registry: {url: "http://registry.invalid"}
  envelope: debezium
  events: batch.events
  csv: {delimiter: ";", decimal: ",", encoding: cp1252}
  timestamp: {field: at, format: "%d/%m/%Y %H:%M", zone: Europe/Paris, fallback: kafka}
  idle: 1h30m
  start: "2026-01-05T10:00:00Z"
output: {topic: out, format: msgpack, every: 500ms, sketches: final, sketch_format: datasketches, partitions: 7, replication: 3}
limits: {record_size: 64KB, depth: 20, item_length: 1000, sketch_memory: 256MB, merge_memory: 2GiB}
summaries:
  hopping:
    group_by: [endpoint, user.id]
    window: {size: 1h, every: 5m, empty: true}
    grace: 1m
    max_groups: 500
    where:
      - {field: status, gte: 500, lt: 600}
      - {field: size, gt: 0, lte: 9}
      - or: [{field: path, prefix: /api/}, {field: method, in: [POST, null]}]
      - and: [{field: mode, equals: on}, {not: {field: user.id, exists: false}}]
  zoned:
    group_by: endpoint
    window: {size: 1w, zone: Europe/Paris}
    metrics:
      kll: {type: quantiles, field: x, method: kll, quantiles: [0.999], epsilon: 0.02, delta: 0.001}
      frugal: {type: quantiles, field: x, method: frugal, quantiles: 0.5, step: 0.5, adaptive: true}
      hll: {type: distinct, fields: [x, y], method: hll, epsilon: 0.05, delta: 0.001, seed: 77}
      top: {type: heavy_hitters, fields: [x, y], method: misra_gries, top: 3, epsilon: 0.01, weight: w}
      bottom_k: {type: sample, method: bottom_k, size: 3, fields: [x, y], weight: w, seed: 77}
      reservoir: {type: sample, method: reservoir, field: x}
