"""Measures streamsketch beside its peers: python -m benchmarks.sketches [accuracy] [speed] [bounds] [percentiles]"""

import sys
from pathlib import Path

from benchmarks.sketches import accuracy, bounds, percentiles, speed

PLOTS = Path(__file__).parents[2] / "docs" / "img"

wanted = sys.argv[1:] or ["accuracy", "speed", "bounds", "percentiles"]
if "accuracy" in wanted:
    accuracy.kll()
    accuracy.hll(PLOTS / "sketch-hll.png")
if "speed" in wanted:
    speed.beside_datasketches()
    speed.every_class()
if "bounds" in wanted:
    bounds.plot(PLOTS / "sketch-bounds.png")
if "percentiles" in wanted:
    percentiles.compare(PLOTS / "percentiles.png")
    percentiles.bytes_by_count()
