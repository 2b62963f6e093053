"""The alert rules in config/, by `promtool test rules`. Each case fires exactly the rules that it names."""

import json
import re

import yaml

from harness.monitoring import promtool
from harness.scenario import CHECKOUT

RULES = CHECKOUT / "config" / "prometheus" / "rules.yaml"
SKETCH = '{stage="sketch"}'
HEALTHY = {
    "up{}": "1x60",
    f"ksketch_partitions{SKETCH}": "6x60",
    f"ksketch_lag_offsets{SKETCH}": "500 40000 " * 30,
    f"ksketch_commits_total{SKETCH}": "0+30x60",
    # As in a rebalance.
    f"ksketch_failed_commits_total{SKETCH}": "0x30 5x30",
    f"ksketch_restoring{SKETCH}": "0x35 1x5 0x20",
    'ksketch_watermark_seconds{partition="0"}': "0+60x60",
    "ksketch_records_read_total{}": "0+1000x60",
    'ksketch_records_total{outcome="summarised"}': "0+999x60",
    'ksketch_records_total{outcome="dead_lettered"}': "0+1x60",
    "ksketch_skipped_offsets_total{}": "0x60",
    "ksketch_overflowed_partials_total{}": "0x60",
    'ksketch_summaries_total{kind="closed_early"}': "0x60",
}
STILL = {name: "7x60" for name in HEALTHY if "_total" in name and "skipped" not in name}
GONE = dict.fromkeys(HEALTHY, "0x20 stale")
CASES = {
    "healthy": ({}, []),
    "no input": (
        STILL | {f"ksketch_lag_offsets{SKETCH}": "1x60", 'ksketch_watermark_seconds{partition="0"}': "9x60"},
        [],
    ),
    "a backfill": ({f"ksketch_lag_offsets{SKETCH}": "90000000-1000000x60"}, []),
    "all down": (GONE | {"up{}": "1x20 0x40"}, ["NoWorker"]),
    "scaled to nothing": (GONE, ["WorkersGone"]),
    "one of two down": ({'up{instance="b"}': "0x60"}, ["WorkerDown"]),
    "stalled": (STILL, ["Stalled"]),
    "behind": ({f"ksketch_lag_offsets{SKETCH}": "0+5000x60"}, ["FallingBehind"]),
    "aborting": ({f"ksketch_failed_commits_total{SKETCH}": "0+40x60"}, ["CommitsFailing"]),
    "restoring": ({f"ksketch_restoring{SKETCH}": "1x60"}, ["RestoringSlowly"]),
    "held": ({'ksketch_watermark_seconds{partition="1"}': "0x60"}, ["WindowsNotClosing"]),
    "a gap": ({"ksketch_skipped_offsets_total{}": "0x30 9x30"}, ["InputLost"]),
    "a gap at the start": ({"ksketch_skipped_offsets_total{}": "_x30 9x30"}, ["InputLost"]),
    "unreadable": ({'ksketch_records_total{outcome="dead_lettered"}': "0+50x60"}, ["DeadLetters"]),
    "overflow": ({"ksketch_overflowed_partials_total{}": "0+1x60"}, ["Overflowing"]),
    "memory": ({'ksketch_summaries_total{kind="closed_early"}': "0+1x60"}, ["ClosingEarly"]),
}


def scraped(series):
    target = 'job="ksketch-web",' + ("" if "instance" in series else 'instance="a",')
    return series.replace("{", "{" + target)


def test_each_rule_fires_for_its_fault_and_for_no_other(tmp_path):
    tests = [
        {
            "name": name,
            "interval": "1m",
            "input_series": [
                {"series": scraped(key), "values": each.strip()} for key, each in (HEALTHY | changes).items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "42m",
                    "exp_samples": [{"labels": f'{{alertname="Ksketch{each}"}}', "value": 1} for each in expected],
                }
            ],
        }
        for name, (changes, expected) in CASES.items()
    ]
    (tmp_path / "test.yaml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    promtool("test", "rules", tmp_path / "test.yaml")
    shipped = {rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}
    assert shipped == {f"Ksketch{each}" for _, expected in CASES.values() for each in expected}


def test_the_rules_ask_only_for_series_that_workers_have():
    pinned = (CHECKOUT / "tests" / "release" / "pins" / "live.json").read_text()
    assert set(re.findall(r"ksketch_\w+", RULES.read_text())) <= set(re.findall(r'"worker (ksketch_\w+)', pinned))
