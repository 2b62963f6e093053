"""What the commands say when they are given something wrong."""

import socket
import subprocess

import pytest

from harness.jobs import KSKETCH, job_text, ksketch


@pytest.fixture
def job_file(tmp_path):
    def write(**sections):
        (tmp_path / "job.yaml").write_text(job_text({"s": {"group_by": "g"}}, **sections))
        return tmp_path / "job.yaml"

    return write


@pytest.mark.parametrize(("command", "listening"), [("run", False), ("run", True), ("check", False), ("send", False)])
def test_an_unreachable_broker_is_named(job_file, command, listening):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        address = f"127.0.0.1:{port.getsockname()[1]}"
        path = job_file(kafka={"bootstrap.servers": address})
        done = ksketch(command, path, *(["-"] if command == "send" else []), input="{}")
    assert done.returncode == 1
    assert f"Cannot reach Kafka at {address}" in done.stderr and "bootstrap.servers" in done.stderr


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"bootstrap.server": "127.0.0.1:1"}, "Did you mean 'bootstrap.servers'?"),
        ({"security.protocol": "hunter2", "sasl.password": "hunter2"}, "security.protocol"),
    ],
)
def test_a_wrong_kafka_setting_is_reported_with_its_line(job_file, setting, message):
    path = job_file(kafka={"bootstrap.servers": "127.0.0.1:1", **setting})
    line = path.read_text().splitlines().index(f"  {': '.join(next(iter(setting.items())))}") + 1
    done = ksketch("run", path)
    assert done.returncode == 1 and f"line {line}: " in done.stderr and message in done.stderr
    assert "hunter2" not in done.stderr


def test_missing_files(job_file, tmp_path):
    for arguments in (["run", tmp_path / "absent"], ["run", job_file(), "--file", tmp_path / "absent"]):
        done = ksketch(*arguments)
        assert done.returncode == 1 and "absent" in done.stderr and "No such file" in done.stderr


def test_a_reader_that_leaves_early_causes_no_traceback(job_file, tmp_path):
    (tmp_path / "events.jsonl").write_text("".join(f'{{"g": {group}}}\n' for group in range(5000)))
    command = [*KSKETCH, "run", job_file(), "--file", tmp_path / "events.jsonl"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert b'"count":1' in process.stdout.readline()
        process.stdout.close()
        assert b"Error" not in process.stderr.read()
