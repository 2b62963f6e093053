# Leaves out all that can be left out.
name: web
input:
  topics: [requests]
  timestamp: ts
summaries:
  bare: {}
  windowed:
    window: 1m
    metrics:
      quantiles: {type: quantiles, field: x}
      distinct: {type: distinct, field: x}
      heavy_hitters: {type: heavy_hitters, field: x}
      stats: {type: stats, field: x}
      sample: {type: sample}
