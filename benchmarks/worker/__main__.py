"""The command line. `scripts/bench --help` lists its flags."""

import json
import re
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from benchmarks.worker import growth, live, query, report, state
from benchmarks.worker.bench import Bench, BenchmarkError, say
from benchmarks.worker.changes import CHANGES
from benchmarks.worker.contenders import WORKER_COUNTS, contenders
from benchmarks.worker.rounds import compete, spread
from ksketch.broker import LocalKafka
from ksketch.broker.java import cache_directory
from ksketch.errors import KsketchError

SETS = {
    "peers": report.PEERS,
    "itself": ["ksketch", "groups", "partitions", "malformed"],
    "formats": ["ksketch", "msgpack", "avro", "protobuf"],
    "changes": ["ksketch", *CHANGES],
    "growth": growth.MEMBERS,
    "streams-jobs": [
        "ksketch",
        "streams",
        *(each for job in ("avro", "where", "groups") for each in (job, f"streams-{job}")),
    ],
    "scale": [f"{kind}-{count}" for kind in ("workers", "roles") for count in WORKER_COUNTS],
    "recovery": ["clean-stop", "sigkill", "restore", "restore-crash"],
    "limits": ["memory", "memory-10x"],
}
NAMES_HELP = (
    "What to measure; by default `peers itself`. Sets or their members: release; edition-1; latency; query; "
    + "; ".join(f"{name} ({' '.join(members)})" for name, members in SETS.items())
)


def main(
    names: Annotated[list[str] | None, typer.Argument(help=NAMES_HELP)] = None,
    records: Annotated[int, typer.Option(min=1000)] = 10_000_000,
    slow_records: Annotated[
        int | None, typer.Option(min=1000, help="The prefix that Faust and Quix read. Default: a tenth.")
    ] = None,
    rounds: Annotated[int, typer.Option(min=1)] = 3,
    pin: Annotated[bool, typer.Option("--pin", help="Give each contender one core, and the broker another.")] = False,
    rate: Annotated[
        int | None, typer.Option(min=1, help="Records a second for `latency`. Default: half of ksketch's.")
    ] = None,
    seconds: Annotated[int, typer.Option(min=1, help="How long `latency` produces.")] = 20,
    small_groups: Annotated[int, typer.Option(min=1, help="Groups for `restore` and `limits`.")] = 100_000,
    bootstrap: Annotated[str | None, typer.Option(help="A running broker, in place of a local one.")] = None,
    broker_pid: Annotated[int | None, typer.Option(help="That broker's process, to report its CPU.")] = None,
    results_file: Annotated[Path | None, typer.Option("--json", help="Write every run's figures.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the peers, as .png or .svg.")] = None,
    clean: Annotated[bool, typer.Option("--clean", help="Only delete the topics kept for reuse.")] = False,
) -> None:
    """Measure the worker on real Kafka. Prints Markdown; exits 1 if anything fails or miscounts."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    wanted = [member for name in names or ["peers", "itself"] for member in SETS.get(name, [name])]
    if "latency" in wanted and rate is None:
        wanted.insert(0, "ksketch")
    known = contenders(records, slow_records or max(records // 10, 1000))
    results: dict[str, Any] = {"machine": report.machine(), "rounds": rounds, "pinned": pin, "scenarios": {}}
    scenarios: dict[str, Callable[[Bench], dict[str, float]]] = {
        "latency": lambda bench: live.latency(bench, rate or _half_load(results), seconds),
        "clean-stop": lambda bench: live.resume(bench, signal.SIGTERM),
        "sigkill": lambda bench: live.resume(bench, signal.SIGKILL),
        "query": query.roll_up,
        "restore": lambda bench: state.restore(bench, small_groups),
        "restore-crash": lambda bench: state.restore(bench, small_groups, crash=True),
        "memory": lambda bench: state.memory(bench, small_groups, windows=1),
        "memory-10x": lambda bench: state.memory(bench, small_groups, windows=10),
    }
    if unknown := set(wanted) - known.keys() - scenarios.keys():
        raise typer.BadParameter(f"{', '.join(sorted(unknown))}: --help lists the names.")
    if plot:
        _require_plot(plot, wanted)
    for path in filter(None, (results_file, plot)):
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        if clean:
            return _clean(bootstrap)
        with _bench(bootstrap, broker_pid) as bench:
            results["contenders"] = compete(bench, {n: known[n] for n in wanted if n in known}, rounds, pin)
            for name in filter(wanted.__contains__, scenarios):
                results["scenarios"][name] = _repeat(name, scenarios[name], bench, rounds)
    except (BenchmarkError, KsketchError) as error:
        raise SystemExit(str(error)) from None
    if results_file:
        results_file.write_text(json.dumps(results, indent=1) + "\n")
    print(report.markdown(results))
    if plot:
        report.plot(results, plot)
    raise typer.Exit(1 if report.failures(results) else 0)


def _require_plot(path: Path, wanted: list[str]) -> None:
    """Before the runs, which are long."""
    if path.suffix not in (".png", ".svg"):
        raise typer.BadParameter("--plot takes a file that ends in .png or .svg.")
    if not set(wanted) & set(report.PEERS):
        raise typer.BadParameter(f"--plot draws the peers, so name some of them: {' '.join(report.PEERS)}.")
    if find_spec("matplotlib") is None:
        raise typer.BadParameter("--plot needs matplotlib. Run `scripts/setup bench`.")


@contextmanager
def _bench(bootstrap: str | None, broker_pid: int | None) -> Iterator[Bench]:
    with tempfile.TemporaryDirectory() as scratch:
        if bootstrap:
            yield Bench(bootstrap, broker_pid, Path(scratch))
            return
        # Compaction would take CPU from the contenders.
        properties = {"log.cleaner.min.compaction.lag.ms": 3_600_000, "log.segment.delete.delay.ms": 1000}
        with LocalKafka(directory=_kept_data(), properties=properties, java_options=["-Xmx1g"]) as kafka:
            yield Bench(kafka.bootstrap, kafka.nodes[0].pid, Path(scratch))


def _kept_data() -> Path:
    return cache_directory() / "benchmark-kafka"


def _clean(bootstrap: str | None) -> None:
    if bootstrap:
        with _bench(bootstrap, None) as bench:
            bench.delete([topic for topic in bench.topics() if re.match(r"bench-(v\d+|run)-", topic)])
    else:
        shutil.rmtree(_kept_data(), ignore_errors=True)


def _half_load(results: dict[str, Any]) -> int:
    if not (full := results["contenders"]["ksketch"].get("per_second")):
        raise BenchmarkError("ksketch's full load is not known. Give --rate, or more --records.")
    return round(full["median"] / 2)


def _repeat(name: str, scenario: Callable[[Bench], dict[str, float]], bench: Bench, rounds: int) -> dict:
    runs = []
    for turn in range(rounds):
        try:
            runs.append(scenario(bench))
        except BenchmarkError as error:
            return {"failure": str(error)}
        say(f"Round {turn + 1}, {name}: {', '.join(f'{k} {v:,.2f}' for k, v in runs[-1].items())}")
    return {figure: spread([run[figure] for run in runs]) for figure in runs[0]}


if __name__ == "__main__":
    typer.run(main)
