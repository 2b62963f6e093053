"""Merges cells."""

from collections.abc import Iterable

import streamsketch
from ksketch.wire.cell import Cell, read_cell
from ksketch.wire.versions import pack
from streamsketch import Sketch


def fold(serialised: Iterable[bytes]) -> tuple[Cell, dict[str, Sketch]]:
    """The first cell with the others merged in, and its sketches ready to query."""
    total, *others = map(read_cell, serialised)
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


def folded(serialised: list[bytes]) -> bytes:
    return serialised[0] if len(serialised) == 1 else pack(fold(serialised)[0])
