"""Merges cells."""

import streamsketch
from ksketch.wire.cell import Cell, from_stored, read_cell
from streamsketch import Sketch


def fold(partials: list[bytes], stored: bytes = b"") -> tuple[Cell, dict[str, Sketch]]:
    """The stored cell, if any, with the partials merged in, and its sketches ready to query."""
    others = map(read_cell, partials)
    total = from_stored(stored) if stored else next(others)
    sketches = {name: streamsketch.from_bytes(tally.sketch) for name, tally in total.metrics.items()}
    changed = set()
    for cell in others:
        total.count += cell.count
        for name, tally in cell.metrics.items():
            sketch = streamsketch.from_bytes(tally.sketch)
            if (known := total.metrics.get(name)) is None:
                total.metrics[name], sketches[name] = tally, sketch
                continue
            known.count += tally.count
            known.missing += tally.missing
            known.invalid += tally.invalid
            sketches[name].merge(sketch)
            changed.add(name)
    for name in changed:
        total.metrics[name].sketch = sketches[name].to_bytes()
    return total, sketches
