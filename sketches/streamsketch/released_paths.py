"""Keeps the module paths of version 0.1 working, such as `streamsketch.kll`. Programs and pickles name them."""

import importlib
import sys

_MOVED = {
    "bottom_k": "sampling.bottom_k",
    "ddsketch": "quantiles.ddsketch",
    "envelope": "core.envelope",
    "frugal": "quantiles.frugal",
    "hll": "distinct.hll",
    "item": "core.item",
    "keys": "core.keys",
    "kll": "quantiles.kll",
    "kmv": "distinct.kmv",
    "loading": "core.sketch",
    "misra_gries": "frequency.misra_gries",
    "packing": "core.packing",
    "parameters": "core.parameters",
    "registers": "distinct.registers",
    "reservoir": "sampling.reservoir",
    "sample_quantiles": "quantiles.sample_quantiles",
    "sampler": "sampling.sampler",
    "selection": "quantiles.selection",
    "sketch": "core.sketch",
    "trailing_zeros": "distinct.trailing_zeros",
    "with_replacement": "sampling.with_replacement",
}


def install() -> None:
    """Makes each old path a second name for the module that took its place."""
    for old, new in _MOVED.items():
        module = importlib.import_module(f"streamsketch.{new}")
        sys.modules[f"streamsketch.{old}"] = module
        setattr(sys.modules["streamsketch"], old, module)
