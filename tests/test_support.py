"""The tests' own tools."""

import subprocess
import sys
from types import SimpleNamespace

import pytest

from harness.jobs import KSKETCH, job_text, ksketch
from tests.support.capped import call_capped, run_capped
from tests.support.order import longest_first

MEGABYTE = 2**20


def test_a_capped_function_returns_or_raises_as_usual():
    assert call_capped(lambda: len(bytes(20 * MEGABYTE)), memory=50 * MEGABYTE) == 20 * MEGABYTE
    with pytest.raises(ZeroDivisionError):
        call_capped(lambda: 1 / 0)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap on memory.")
def test_passing_the_cap_on_memory_fails():
    with pytest.raises(MemoryError):
        call_capped(lambda: len(bytes(200 * MEGABYTE)), memory=50 * MEGABYTE)
    command = [sys.executable, "-S", "-c", f"bytes({200 * MEGABYTE})"]
    assert run_capped(command).returncode == 0
    assert "MemoryError" in run_capped(command, memory=50 * MEGABYTE).stderr


def test_passing_the_cap_on_cpu_time_fails():
    with pytest.raises(AssertionError, match="more than 1 s of CPU"):
        call_capped(lambda: sum(range(10**10)), cpu_seconds=1)
    with pytest.raises(AssertionError, match="more than 1 s of CPU"):
        run_capped([sys.executable, "-S", "-c", "sum(range(10**10))"], cpu_seconds=1)


@pytest.mark.parametrize(("name", "status"), [("job.yaml", 0), ("absent.yaml", 1)])
def test_a_forked_command_does_what_a_new_process_does(name, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TOPIC", "from-the-environment")
    (tmp_path / "job.yaml").write_text(job_text({"s": {}}, input={"topics": ["${TOPIC}"]}))
    forked = ksketch("check", name, "--offline")
    new = subprocess.run([*KSKETCH, "check", name, "--offline"], capture_output=True, text=True)
    assert (forked.returncode, forked.stdout, forked.stderr) == (status, new.stdout, new.stderr)
    assert new.returncode == status and new.stdout + new.stderr


def item(number, *fixtures):
    return SimpleNamespace(number=number, fixturenames=fixtures, get_closest_marker=lambda name: None)


def test_each_process_starts_with_its_share_of_the_long_tests():
    items = [*map(item, range(6)), *(item(n, "bootstrap", "tmp_path") for n in (6, 7, 8))]
    items += [item(n, "own_kafka") for n in (9, 10, 11)]
    assert [each.number for each in longest_first(items, 3)] == [9, 11, 0, 1, 10, 8, 2, 3, 6, 7, 4, 5]


@pytest.mark.parametrize("processes", [1, 3, 6])
def test_ordering_loses_and_repeats_no_test(processes):
    for count in range(20):
        for long in range(count + 1):
            items = [item(n, "own_kafka") if n < long else item(n) for n in range(count)]
            assert sorted(each.number for each in longest_first(items, processes)) == list(range(count))
