# cython: boundscheck=False, wraparound=False
"""Merges cells."""

from typing import Any

from ksketch.wire.cell import Cell, compress, from_stored, read_cell, to_stored
from streamsketch import from_bytes


def fold(partials: list[bytes], stored: bytes = b"") -> tuple[Cell, dict[str, Any]]:
    """The stored cell, if any, with the partials merged in, and its sketches ready to query."""
    total = from_stored(stored) if stored else read_cell(partials[0])
    tallies: dict[str, Any] = total.metrics
    sketches = {name: from_bytes(tally.sketch) for name, tally in tallies.items()}
    changed = set()
    for partial in partials if stored else partials[1:]:
        cell = read_cell(partial)
        total.count += cell.count
        theirs: dict[str, Any] = cell.metrics
        for name, tally in theirs.items():
            sketch = from_bytes(tally.sketch)
            if (known := tallies.get(name)) is None:
                tallies[name], sketches[name] = tally, sketch
                continue
            known.count += tally.count
            known.missing += tally.missing
            known.invalid += tally.invalid
            sketches[name].merge(sketch)
            changed.add(name)
    for name in changed:
        tallies[name].sketch = sketches[name].to_bytes()
    return total, sketches


def fold_to_stored(partials: list[bytes], stored: bytes) -> bytes:
    """A cell's only partial is the cell already, and no sketch of it need be read."""
    return compress(partials[0]) if len(partials) == 1 and not stored else to_stored(fold(partials, stored)[0])
