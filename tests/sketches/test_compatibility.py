"""The paths and pickles of version 0.1, subclasses, and the order of the library's imports."""

import ast
import copy
import graphlib
import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import streamsketch as ss
from tests.sketches.catalogue import MAKERS, answers, filled, stream

PICKLES = json.loads((Path(__file__).parent / "golden" / "pickles-0.1.json").read_text())
RELEASED_PATHS = {
    "bottom_k": ["BottomK"],
    "ddsketch": ["DDSketch"],
    "errors": ["CorruptSketchError", "IncompatibleSketchError"],
    "frugal": ["Frugal"],
    "hll": ["HyperLogLog"],
    "kll": ["KLL", "EvenOdd"],
    "kmv": ["KMV"],
    "loading": ["from_bytes"],
    "misra_gries": ["MisraGries"],
    "moments": ["Moments"],
    "reservoir": ["Reservoir"],
    "results": ["HeavyHitter", "Selection"],
    "sample_quantiles": ["SampleQuantiles"],
    "selection": ["exact_quantiles"],
    "sketch": ["Sketch"],
    "trailing_zeros": ["TrailingZeros"],
    "with_replacement": ["WithReplacement"],
}


@pytest.mark.parametrize("path", RELEASED_PATHS)
def test_a_released_path_gives_the_same_objects(path):
    module = importlib.import_module(f"streamsketch.{path}")
    assert module is getattr(ss, path)
    assert all(getattr(module, name) is getattr(ss, name) for name in RELEASED_PATHS[path])


def test_a_released_path_works_as_a_program_s_first_import():
    program = "from streamsketch.hll import HyperLogLog; from streamsketch.quantiles import QuantileSketch"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("name", [name for name in PICKLES if name in MAKERS])
def test_a_released_pickle_opens(name):
    sketch = pickle.loads(bytes.fromhex(PICKLES[name]))
    assert (type(sketch), answers(sketch)) == (getattr(ss, name), answers(filled(name, stream(3))))


def test_released_pickles_of_results_errors_and_classes_open():
    hitter, selection, error, *named = pickle.loads(bytes.fromhex(PICKLES["others"]))
    assert (hitter.upper, selection.values, type(error)) == (2, [1], ss.CorruptSketchError)
    assert named == [ss.KLL, ss.exact_quantiles, ss.from_bytes]


@pytest.mark.parametrize("name", MAKERS)
def test_a_subclass_is_stored_as_its_base_and_merges_with_it(name):
    base = getattr(ss, name)
    sketch = type("Mine", (base,), {})(**({"blend": True} if name == "Frugal" else {}))
    sketch.update_many(stream(50))
    stored = ss.from_bytes(sketch.to_bytes())
    assert type(stored) is base and answers(stored) == answers(sketch)
    assert type(sketch.copy()) is type(sketch.spawn()) is type(sketch)
    sketch.merge(stored)
    stored.merge(sketch)
    assert (sketch.count, stored.count) == (100, 150)


class Latencies(ss.KLL):
    def __init__(self, unit):
        super().__init__(0.05)
        self.unit = unit


class SlottedLatencies(ss.KLL):
    __slots__ = ["unit"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda sketch: pickle.loads(pickle.dumps(sketch))])
@pytest.mark.parametrize("make", [lambda: Latencies("s"), SlottedLatencies])
def test_a_pickled_subclass_keeps_its_class_and_attributes(make, duplicate):
    sketch = make()
    sketch.unit = "ms"
    sketch.update(7)
    again = duplicate(sketch)
    assert (type(again), again.unit, again.quantile(0.5)) == (type(sketch), "ms", 7)


def imports_in(path):
    if path.suffix == ".pxd":
        return {line.split()[1] for line in path.read_text().splitlines() if line.startswith("from ")}
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = node.module.removeprefix("cython.cimports.")
            names |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
    return names


def test_imports_make_no_circle():
    root, graph = Path(ss.__file__).parent, {}
    for path in [*root.rglob("*.py"), *root.rglob("*.pxd")]:
        module = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        graph.setdefault(module, set()).update(imports_in(path) - {module})
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("streamsketch.interchange.kll") < order.index("streamsketch.quantiles.kll")
