"""Results as Markdown and as a plot."""

import os
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import confluent_kafka
import psutil

from benchmarks.worker import growth
from benchmarks.worker.bench import say
from benchmarks.worker.installs import FAUST, QUIX, STREAMS
from benchmarks.worker.rounds import Result, ratios, spread

PEERS = ["ksketch", "bare", "plain", "streams", "faust", "quix"]


def machine() -> dict[str, Any]:
    processor = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    packages = [f"{name}=={version(name)}" for name in ("ksketch", "orjson", "datasketches")]
    return {
        "hardware": f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB",
        "software": f"{platform.system()}, Python {platform.python_version()}, "
        f"librdkafka {confluent_kafka.libversion()[0]}",
        "packages": [*packages, *FAUST, *QUIX, *STREAMS],
    }


def markdown(results: dict[str, Any]) -> str:
    sections = []
    passed = {name: each for name, each in results["contenders"].items() if "failure" not in each}
    if timed := {name: each for name, each in passed.items() if name != growth.START_UP}:
        sections += [_speed_table(timed), _cost_table(timed)]
    if steps := list(growth.steps(passed)):
        sections.append(_growth_table(steps))
    rows = [
        [name if not index else "", figure.replace("_", " "), _range(value, _precision(value["median"]))]
        for name, figures in results["scenarios"].items()
        if "failure" not in figures
        for index, (figure, value) in enumerate(figures.items())
    ]
    if rows:
        sections.append(table(["Scenario", "Figure", "Value"], rows))
    sections += [f"FAILED, {name}: {failure}" for name, failure in failures(results).items()]
    about = results["machine"]
    sections.append(f"{_method(results)} Ratios are taken round by round. {about['hardware']}; {about['software']}.")
    return "\n\n".join(sections)


def _method(results: dict[str, Any]) -> str:
    pinned = ", each contender on one core" if results["pinned"] else ""
    return f"Median (least to most) of {results['rounds']} round(s){pinned}."


def failures(results: dict[str, Any]) -> dict[str, str]:
    everything = results["contenders"] | results["scenarios"]
    return {name: each["failure"] for name, each in everything.items() if "failure" in each}


def _speed_table(contenders: dict[str, Result]) -> str:
    def speeds(name: str) -> list[float | None]:
        return [each["per_cpu_second"] for each in contenders[name]["rounds"]]

    def relative(name: str) -> str:
        same_job = name.removeprefix("streams-") if name.startswith("streams-") else "ksketch"
        if name == same_job or same_job not in contenders:
            return ""
        if (ratio := spread(ratios(speeds(same_job), speeds(name)))) is None:
            return ""
        if name in PEERS or name == "release" or same_job != "ksketch":
            return f"ksketch does {_range(ratio, '.2f')} times this"
        if contenders[name]["records"] != contenders[same_job]["records"]:
            return ""  # A window's first records cost more than its later ones.
        return f"{_range(ratio, '.2f')} times the standard job's CPU"

    header = ["Contender", "Records", "Records per CPU-second", "Ratio", "Records per second", "Peak MB"]
    rows = [
        [
            each["title"],
            f"{each['records']:,}",
            _range(each["per_cpu_second"], ",.0f", digits=3),
            relative(name),
            _range(each["per_second"], ",.0f", digits=3),
            _median(each["peak_megabytes"], ",.0f"),
        ]
        for name, each in contenders.items()
    ]
    return table(header, rows)


def _growth_table(steps: list[growth.Step]) -> str:
    def change(before: float, after: float, style: str) -> str:
        return f"{before:{style}}" if before == after else f"{before:{style}} to {after:{style}}"

    rows = [
        [
            step.title,
            change(step.before.records, step.after.records, ","),
            change(median(step.before.cpu_seconds), median(step.after.cpu_seconds), ".2f"),
            _range(step.times_the_cpu, ".1f"),
            change(step.before.peak_megabytes, step.after.peak_megabytes, ",.0f"),
        ]
        for step in steps
    ]
    return table(["Ten times the", "Records", "CPU-seconds, less start-up", "Times the CPU", "Peak MB"], rows)


def _cost_table(contenders: dict[str, Result]) -> str:
    columns = {
        "Client CPU, µs a record": ("client_microseconds", ".2f"),
        "Broker CPU, µs a record": ("broker_microseconds", ".2f"),
        "Records per CPU-second with start-up": ("per_cpu_second_with_start", ",.0f"),
        "Peak MB at a tenth": ("peak_megabytes_at_a_tenth", ",.0f"),
        "Merge stage's CPU": ("merge_share", ".0%"),
    }
    columns = {title: c for title, c in columns.items() if any(each[c[0]] for each in contenders.values())}
    rows = [
        [each["title"], *(_median(each[key], style) for key, style in columns.values()), each["guarantee"]]
        for each in contenders.values()
    ]
    return table(["Contender", *columns, "Guarantee"], rows)


def _precision(value: float) -> str:
    return ",.0f" if value >= 100 else ".2f"


def _median(figure: dict[str, float] | None, style: str) -> str:
    return format(figure["median"], style) if figure else "-"


def _range(figure: dict[str, float] | None, style: str, digits: int = 12) -> str:
    if not figure:
        return "too short to tell"
    middle, low, high = (format(float(f"{figure[key]:.{digits}g}"), style) for key in ("median", "min", "max"))
    return middle if low == high else f"{middle} ({low} to {high})"


def table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def plot(results: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    peers = [each for name, each in results["contenders"].items() if name in PEERS]
    peers = sorted((each for each in peers if each.get("per_cpu_second")), key=lambda e: e["per_cpu_second"]["median"])
    if not peers:
        say(f"No run was long enough to tell its speed, so {path} is not drawn.")
        return
    figure = Figure(figsize=(9, 1.2 + 0.42 * len(peers)), layout="constrained")
    panels = [
        ("Thousand records per CPU-second (more is better)", "per_cpu_second", 1000),
        ("Peak memory, MB (less is better)", "peak_megabytes", 1),
    ]
    all_axes = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    for axes, (title, key, unit) in zip(all_axes, panels, strict=True):
        for each in peers:
            middle, low, high = (each[key][which] / unit for which in ("median", "min", "max"))
            colour = "#1f6feb" if each["title"] == "ksketch" else "#b1bac4"
            axes.barh(each["title"], middle, xerr=[[middle - low], [high - middle]], color=colour)
            axes.annotate(f"{middle:,.0f}", (high, each["title"]), (5, -3), textcoords="offset points")
        axes.set_title(title, fontsize=10, loc="left")
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    caption = f"{_method(results)} {results['machine']['hardware']}"
    figure.supxlabel(caption, fontsize=8, color="#57606a")
    figure.savefig(path, dpi=130, facecolor="white")
