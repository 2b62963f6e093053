"""Runs contenders in interleaved rounds, and takes start-up out of each one's cost in the same way."""

from contextlib import nullcontext
from dataclasses import asdict
from statistics import median
from typing import Any

from benchmarks.worker.bench import Bench, BenchmarkError, say
from benchmarks.worker.contenders import Contender, Run
from benchmarks.worker.cores import pinned, require_two_cores

Result = dict[str, Any]


def compete(bench: Bench, contenders: dict[str, Contender], rounds: int, pin: bool = False) -> dict[str, Result]:
    if pin:
        require_two_cores(bench)
    for workload in dict.fromkeys(contender.workload for contender in contenders.values()):
        bench.load(workload)
        bench.load(workload.tenth())
    with pinned(bench) if pin else nullcontext():
        return interleave(bench, contenders, rounds)


def interleave(bench: Bench, contenders: dict[str, Contender], rounds: int) -> dict[str, Result]:
    pairs: dict[str, list[tuple[Run, Run]]] = {name: [] for name in contenders}
    failures: dict[str, str] = {}
    names = list(contenders)
    for turn in range(rounds):
        # Back and forth, so that a machine that drifts favours nobody.
        for name in reversed(names) if turn % 2 else names:
            if name in failures:
                continue
            contender = contenders[name]
            try:
                short = contender.run(bench, contender.workload.tenth())
                whole = contender.run(bench, contender.workload)
            except BenchmarkError as error:
                failures[name] = str(error)
                say(f"{contender.title} failed: {error}")
                continue
            pairs[name].append((short, whole))
            say(
                f"Round {turn + 1}, {contender.title}: {whole.cpu_seconds:.1f} CPU-s in {whole.seconds:.1f} s;"
                f" a tenth of it, {short.cpu_seconds:.1f} CPU-s in {short.seconds:.1f} s"
            )
    return {
        name: {"title": contender.title, "failure": failures[name]}
        if name in failures
        else _result(contender, pairs[name])
        for name, contender in contenders.items()
    }


def figures(short: Run, whole: Run) -> dict[str, float | None]:
    """The short run is the whole one's first tenth, so what lies between them has no start-up or warm-up."""
    records, cpu = whole.records - short.records, whole.cpu_seconds - short.cpu_seconds

    def between(field: str) -> float | None:
        return None if getattr(whole, field) is None else getattr(whole, field) - getattr(short, field)

    return {
        "per_cpu_second": _ratio(records, cpu),
        "per_second": _ratio(records, between("seconds")),
        "per_cpu_second_with_start": whole.records / whole.cpu_seconds,
        "client_microseconds": _ratio(cpu, records / 1e6),
        "broker_microseconds": _ratio(between("broker_cpu_seconds"), records / 1e6),
        "merge_share": _ratio(between("merge_cpu_seconds"), cpu),
        "peak_megabytes": whole.peak_bytes / 1e6,
        "peak_megabytes_at_a_tenth": short.peak_bytes / 1e6,
    }


def spread(values: list[float | None]) -> dict[str, float] | None:
    if None in values:
        return None
    return {"median": median(values), "min": min(values), "max": max(values)}


def ratios(above: list[float | None], below: list[float | None]) -> list[float | None]:
    """Round by round, since the machine's speed drifts."""
    return [_ratio(*pair) for pair in zip(above, below, strict=True)]


def _ratio(above: float | None, below: float | None) -> float | None:
    """None where a run was too short for the difference to stand out from noise."""
    return above / below if above and below and above > 0 and below > 0 else None


def _result(contender: Contender, pairs: list[tuple[Run, Run]]) -> Result:
    rounds = [figures(short, whole) for short, whole in pairs]
    return {
        "title": contender.title,
        "guarantee": contender.guarantee,
        "records": contender.workload.records,
        **{figure: spread([each[figure] for each in rounds]) for figure in rounds[0]},
        "rounds": rounds,
        "runs": [{"tenth": asdict(short), "whole": asdict(whole)} for short, whole in pairs],
    }
