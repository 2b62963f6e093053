"""Prints facts about the ksketch that this Python imports. It must also run on the release, so it stands alone."""

import ast
import inspect
import json
import pickle
import sys
import tempfile
import typing
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

import pydantic
import typer
import yaml

import ksketch
import streamsketch

JOBS = Path(__file__).with_name("jobs")
MODULES = ["ksketch", "ksketch.faust", "ksketch.broker", "streamsketch"]
# Where the release defined its public names. Programs and pickles name these too.
HOMES = {
    "streamsketch.bottom_k": "BottomK",
    "streamsketch.ddsketch": "DDSketch",
    "streamsketch.errors": "CorruptSketchError IncompatibleSketchError",
    "streamsketch.frugal": "Frugal",
    "streamsketch.hll": "HyperLogLog",
    "streamsketch.kll": "KLL EvenOdd",
    "streamsketch.kmv": "KMV",
    "streamsketch.loading": "from_bytes",
    "streamsketch.misra_gries": "MisraGries",
    "streamsketch.moments": "Moments",
    "streamsketch.reservoir": "Reservoir",
    "streamsketch.results": "HeavyHitter Selection",
    "streamsketch.sample_quantiles": "SampleQuantiles",
    "streamsketch.selection": "exact_quantiles",
    "streamsketch.sketch": "Sketch",
    "streamsketch.trailing_zeros": "TrailingZeros",
    "streamsketch.with_replacement": "WithReplacement",
    "ksketch.errors": "KsketchError",
}
JOB_PROPERTIES = ["bootstrap", "summary_topic", "partials_topic", "state_topic", "dead_letter_topic", "merge_group"]
INPUT_CHOICES = [
    *({"envelope": each} for each in ("connect", "debezium", "cloudevents")),
    *({"format": "text", "pattern": each} for each in ("combined", "logfmt", "(?P<word>.+)")),
    *({"start": each} for each in ("earliest", "latest")),
    *({"format": each} for each in ("json", "msgpack")),
    {"format": "avro", "registry": "http://registry.invalid"},
    {"format": "protobuf", "schema": "event.proto", "message": "Event"},
    {"topics": "one"},
    *(
        {"timestamp": {"field": "ts", "format": each}}
        for each in ("auto", "days", "seconds", "milliseconds", "microseconds", "nanoseconds")
    ),
]
OUTPUT_CHOICES = [
    *({"sketches": each} for each in ("always", "final", "never")),
    *({"sketch_format": each} for each in ("streamsketch", "datasketches", "datasketches_floats")),
]


def names():
    facts = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            facts |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    job = ksketch.load_job(JOBS / "defaults.yaml")
    facts |= _describe("Job", type(job))
    facts["Worker attributes"] = dict.fromkeys(_public(ksketch.Worker(job)), True)
    for home, defined in HOMES.items():
        package = import_module(home.partition(".")[0])
        facts[home] = {name: getattr(import_module(home), name) is getattr(package, name) for name in defined.split()}
    codecs = import_module("faust").serializers.codecs
    facts["faust codecs"] = {name: name in codecs.codecs for name in ("ksketch", "streamsketch")}
    return facts


def _public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def _describe(title, thing):
    if not inspect.isclass(thing):
        return {title: _signature(sys.modules[thing.__module__], thing, [thing.__name__])}
    catchable = (Exception, ValueError, tuple, ksketch.KsketchError, streamsketch.Sketch)
    facts = {title: {f"is a {base.__name__}": True for base in catchable if issubclass(thing, base)}}
    if issubclass(thing, tuple):
        facts[title]["fields"] = thing._fields
    ours = [base for base in thing.__mro__ if base.__module__.partition(".")[0] in ("ksketch", "streamsketch")]
    for name in ["__init__", "__enter__", "__iter__", "__aiter__", *_public(thing)]:
        owner = next((base for base in ours if name in vars(base)), None)
        if owner is None or name.startswith("model_"):
            continue
        member, module = getattr(thing, name), sys.modules[owner.__module__]
        facts[f"{title}.{name}"] = _signature(module, member, [owner.__name__, name]) if callable(member) else {}
    return {key: value for key, value in facts.items() if value is not None}


def _signature(module, function, path):
    """None for a constructor that Cython made up."""
    if not module.__file__.endswith(".py"):
        function = _from_source(module, path)
    if function is None:
        return None
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    facts = {"required arguments": []}
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts[parameter.kind.description] = True
            continue
        about = facts[parameter.name] = {}
        if parameter.kind != parameter.KEYWORD_ONLY:
            about["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            about["by name"] = True
        if parameter.default is parameter.empty:
            facts["required arguments"].append(parameter.name)
        else:
            about["default"] = repr(parameter.default)
    return facts


def _from_source(module, path):
    """An empty function with a compiled one's parameters, which the release's do not show to `inspect`."""
    compiled = Path(module.__file__)
    node = ast.parse(compiled.with_name(compiled.name.partition(".")[0] + ".py").read_text())
    for name in path:
        node = next((each for each in node.body if getattr(each, "name", None) == name), None)
        if node is None:
            return None
    for each in ast.walk(node.args):
        if isinstance(each, ast.arg):
            each.annotation = None
    return eval(f"lambda {ast.unparse(node.args)}: None", dict(vars(module)))


def sketches(pickles_file=None):
    """What each class answers while it is exact, and what its pickle from the release holds."""
    values, facts = [3, 1, 4, 1, 5, 9, 2, 6], {}
    questions = {
        "quantile": [0.5],
        "quantiles": [[0, 0.25, 1]],
        "quantiles_with_bounds": [[0.5]],
        "rank": [4],
        "share_between": [2, 5],
        "histogram": [[2, 5]],
        **{name: [] for name in ("min", "max", "sum", "mean", "variance", "stddev", "max_error", "rank_error")},
    }

    def answers(sketch):
        found = {"class": type(sketch).__name__, "count": sketch.count}
        if isinstance(sketch, streamsketch.MisraGries):
            found |= {"top": sketch.top(1), "bounds": sketch.estimate_with_bounds(1), "unseen": sketch.estimate(7)}
        elif isinstance(sketch, streamsketch.HyperLogLog | streamsketch.KMV):
            found["estimate"] = round(sketch.estimate())
        elif isinstance(sketch, streamsketch.Reservoir | streamsketch.BottomK):
            found["items"] = sorted(sketch.items())
        if not isinstance(sketch, streamsketch.Frugal):
            found |= {name: getattr(sketch, name)(*given) for name, given in questions.items() if hasattr(sketch, name)}
        return found

    pickles = json.loads(Path(pickles_file).read_text()) if pickles_file else {}
    for name, text in pickles.items():
        facts[f"pickled {name}"] = answers(pickle.loads(bytes.fromhex(text)))
    for name, sketch in _filled(values).items():
        facts[name] = answers(streamsketch.from_bytes(sketch.to_bytes()))
    facts["exact_quantiles"] = streamsketch.exact_quantiles(values, [0.25, 0.5, 1])[:2]
    facts["errors"] = {
        "damaged bytes": _raised(lambda: streamsketch.from_bytes(streamsketch.KLL().to_bytes()[:-1])),
        "unsound merge": _raised(lambda: streamsketch.KLL().merge(streamsketch.KMV())),
        "bad epsilon": _raised(lambda: streamsketch.KLL(epsilon=2)),
        "missing job file": _raised(lambda: ksketch.load_job(JOBS / "absent.yaml")),
        "bad role": _raised(lambda: ksketch.Worker(ksketch.load_job(JOBS / "defaults.yaml"), role="neither")),
    }
    return facts


def pickles():
    return {name: pickle.dumps(sketch).hex() for name, sketch in _filled([2, 7, 1, 8, 2, 8, 2]).items()}


def _filled(values):
    made = {}
    for home, defined in HOMES.items():
        for name in defined.split():
            kind = getattr(import_module(home), name)
            if kind in (streamsketch.Sketch, ksketch.KsketchError) or not hasattr(kind, "to_bytes"):
                continue
            made[name], other = kind(), kind()
            made[name].update(values[0])
            other.update_many(values[1:])
            if kind is streamsketch.Frugal:
                made[name] = other
            else:
                made[name].merge(other)
    return made


def _raised(call):
    kinds = (ValueError, ksketch.KsketchError, streamsketch.CorruptSketchError, streamsketch.IncompatibleSketchError)
    try:
        call()
    except Exception as error:
        return {kind.__name__: True for kind in kinds if isinstance(error, kind)}
    return None


def commands():
    (script,) = entry_points(group="console_scripts", name="ksketch")
    root, facts = typer.main.get_command(import_module(script.module).app), {}
    for title, command in {"ksketch": root, **root.commands}.items():
        facts[title], position = {"required arguments": []}, 0
        for parameter in command.params:
            spellings = [*parameter.opts, *parameter.secondary_opts]
            if not spellings[0].startswith("-"):
                position += 1
                spellings = [f"argument {position}"]
            if parameter.required:
                facts[title]["required arguments"] += spellings
            if not parameter.hidden:
                facts |= {f"{title} {spelling}": _flag(parameter) for spelling in spellings}
    return facts


def _flag(parameter):
    facts = {"lowest allowed": parameter.min, "highest allowed": parameter.max}
    facts["takes a value"] = not getattr(parameter, "is_flag", False)
    if not parameter.required:
        facts["default"] = repr(parameter.default)
    if parameter.multiple:
        facts["repeatable"] = True
    if parameter.envvar:
        facts["variable"] = parameter.envvar
    if typing.get_origin(annotation := parameter.type_descriptor.annotation) is typing.Literal:
        facts["choices"] = dict.fromkeys(typing.get_args(annotation), True)
    return facts


def options():
    facts = {}
    for name in ("defaults", "every-option"):
        job = ksketch.load_job(JOBS / f"{name}.yaml")
        loaded = _attributes(job) | {each: getattr(job, each) for each in JOB_PROPERTIES}
        for title, summary in loaded.pop("summaries").items():
            facts |= {f"{name}: {title}.{key}": value for key, value in summary.pop("metrics").items()}
            facts[f"{name}: {title}"] = summary
        facts |= {f"{name}: {key}": value for key, value in loaded.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.yaml")
        for section, choices in (("input", INPUT_CHOICES), ("output", OUTPUT_CHOICES)):
            for choice in choices:
                document = {"name": "web", "input": {"topics": ["in"]}, "output": {}, "summaries": {"all": {}}}
                document[section] |= choice
                path.write_text(yaml.safe_dump(document))
                loaded = _attributes(getattr(ksketch.load_job(path), section))
                facts[f"{section}: {json.dumps(choice)}"] = {key: loaded[key] for key in choice if key in loaded}
    return facts


def _attributes(value):
    if isinstance(value, pydantic.BaseModel):
        return {name: _attributes(getattr(value, name)) for name in type(value).model_fields}
    if isinstance(value, dict):
        return {key: _attributes(each) for key, each in value.items()}
    return [_attributes(each) for each in value] if isinstance(value, list | tuple) else value


def subscriber(bootstrap, topic):
    def read(**arguments):
        with ksketch.subscribe(bootstrap, topic, until_end=True, **arguments) as records:
            return list(records)

    finals = read(summary="minutes", final=True)
    record = min(finals, key=lambda each: (each.window.start, each.late, json.dumps(each.group)))
    latency, total = record.metrics["latency"], ksketch.combine(read(summary="minutes"))
    subscription = ksketch.subscribe(bootstrap, topic, start="latest", until_end=True)
    returned = _describe("Subscription", type(subscription)) | _describe("MetricReport", type(latency))
    return {
        **{name: facts for name, facts in returned.items() if not name.endswith("__init__")},
        "subscribe from latest": [each.count for each in subscription],
        "subscribe to finals": sorted([each.window.start.isoformat(), each.late, each.count] for each in finals),
        "subscribe to totals": max(each.count for each in read(summary="minutes", final=True, totals=True)),
        "typed record": {
            "window": [record.window.start.isoformat(), record.window.end.isoformat(), record.span],
            "p50": [getattr(latency.quantiles["p50"], name) for name in ("value", "lower", "upper")],
            "sketch": [type(latency.sketch()).__name__, latency.sketch().count],
            "top": record.metrics["top"].items[0]["item"],
        },
        "combine": [total.count, total.final, total.complete, total.metrics["users"].estimate],
    }


if __name__ == "__main__":
    question, *arguments = sys.argv[1:]
    asked = {each.__name__: each for each in (names, sketches, pickles, commands, options, subscriber)}[question]
    print(json.dumps(asked(*arguments)))
