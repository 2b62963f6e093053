"""`help()` shows the signature of everything public, and explains each parameter."""

import ast
import inspect
import re
import sys
from pathlib import Path

import msgspec
import pytest

import ksketch
import streamsketch
from ksketch.subscriber.records import MetricReport
from ksketch.subscriber.subscription import Subscription

EXPORTED = [getattr(package, name) for package in (streamsketch, ksketch) for name in package.__all__]
SKETCHES = [each for each in EXPORTED if inspect.isclass(each) and issubclass(each, streamsketch.Sketch)]
SKETCHES.remove(streamsketch.Sketch)


def is_ours(cls):
    return cls.__module__.split(".")[0] in ("ksketch", "streamsketch")


def is_made_by_users(each):
    """Errors, results and the base of the sketches are only handed to them."""
    handed = each is streamsketch.Sketch or (
        inspect.isclass(each) and issubclass(each, BaseException | tuple | msgspec.Struct)
    )
    return not handed


def public_callables():
    found = {each.__name__: each for each in EXPORTED if is_made_by_users(each)}
    for cls in [*filter(inspect.isclass, EXPORTED), Subscription, MetricReport]:
        for owner in filter(is_ours, cls.__mro__):
            methods = [name for name in vars(owner) if not name.startswith("_") and callable(getattr(owner, name))]
            found |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in methods}
    return found


CALLABLES = public_callables()


def test_that_covers_classes_methods_and_functions():
    assert {"KLL", "Sketch.merge", "MisraGries.top", "from_bytes", "subscribe", "Worker.run"} <= CALLABLES.keys()


def test_everything_exported_says_what_it_is():
    assert [each.__name__ for each in EXPORTED if not each.__doc__] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_the_signature_shows_and_each_parameter_is_explained(name):
    text = inspect.getdoc(CALLABLES[name])
    assert text
    parameters = set(inspect.signature(CALLABLES[name]).parameters) - {"self"}
    assert [each for each in parameters if not re.search(rf"\b{each}\b", text.split(">>>")[0])] == []


@pytest.mark.parametrize("cls", SKETCHES, ids=lambda cls: cls.__name__)
def test_a_sketch_s_signature_is_that_of_its_constructor(cls):
    """A compiled class has only the signature that opens its docstring."""
    source = Path(sys.modules[cls.__module__].__file__)
    tree = ast.parse(source.with_name(source.name.split(".")[0] + ".py").read_text())
    (definition,) = [each for each in tree.body if getattr(each, "name", None) == cls.__name__]
    (arguments,) = [each.args for each in definition.body if getattr(each, "name", None) == "__init__"]
    del arguments.args[0]
    for argument in arguments.args + arguments.kwonlyargs:
        argument.annotation = None
    # Python 3.11 misreads a tuple of one in such a signature, so it is shown as a list.
    assert str(inspect.signature(cls)) == re.sub(r"=\(([^(),]+),\)", r"=[\1]", f"({ast.unparse(arguments)})")


@pytest.mark.parametrize("cls", SKETCHES, ids=lambda cls: cls.__name__)
def test_a_sketch_states_a_guarantee_and_cites_its_source(cls):
    text = " ".join(cls.__doc__.split())
    assert re.search(r"always|[Ee]xact|chance|equally likely|no bound", text)
    assert re.search(r'"[^"]{15,}", (\d{4}|volume)', text)


def test_the_reference_has_every_name_and_constructor():
    reference = (Path(__file__).parents[1] / "docs" / "library.md").read_text()
    names = {name.split(".")[-1] for name in CALLABLES if not name.startswith(("Worker.", "Subscription.", "Metric"))}
    names |= {each.__name__ for each in EXPORTED} - {"Sketch"}
    assert [name for name in names if not re.search(rf"[`. ]{name}[`(]", reference)] == []
    assert [cls for cls in SKETCHES if f"`{cls.__name__}{inspect.signature(cls)}`" not in reference] == []
