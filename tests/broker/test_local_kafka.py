import socket
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from ksketch.broker import JavaUnavailable
from ksketch.broker.java import class_path, find_java
from ksketch.errors import KsketchError


def write(address, topic, value, **settings):
    producer = Producer({"bootstrap.servers": address, "transactional.id": topic, **settings})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, value, partition=0)
    producer.commit_transaction(60)


def read(address, topic, count):
    consumer = Consumer({"bootstrap.servers": address, "group.id": topic, "enable.auto.commit": False})
    consumer.assign([TopicPartition(topic, 0, 0)])
    values = [message.value() for message in consumer.consume(count, 60)]
    consumer.close()
    return values


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Leaves on PATH only the shell scripts that the test makes."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("KSKETCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAVA_HOME", raising=False)

    def make(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\nPATH=/bin:/usr/bin\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return make


def test_the_shared_broker_commits_transactions(bootstrap):
    topic = f"broker-{uuid.uuid4().hex}"
    write(bootstrap, topic, b"one")
    assert read(bootstrap, topic, 1) == [b"one"]


@pytest.mark.slow
def test_data_survives_a_crash_and_a_restart_and_a_sasl_listener_works(own_kafka, tmp_path):
    jaas = 'org.apache.kafka.common.security.plain.PlainLoginModule required user_ann="secret";'
    kafka = own_kafka(
        directory=tmp_path / "données 日本",
        listeners={"LOGIN": "SASL_PLAINTEXT"},
        properties={"sasl.enabled.mechanisms": "PLAIN", "listener.name.login.plain.sasl.jaas.config": jaas},
    )
    login = {"sasl.mechanism": "PLAIN", "sasl.username": "ann", "sasl.password": "secret"}
    write(kafka.address("LOGIN"), "kept", b"one", **login, **{"security.protocol": "SASL_PLAINTEXT"})
    kafka.kill()
    kafka.start()
    write(kafka.bootstrap, "kept", b"two")
    kafka.restart()
    assert read(kafka.bootstrap, "kept", 2) == [b"one", b"two"]


@pytest.mark.slow
def test_three_nodes_serve_while_one_is_dead(own_kafka):
    kafka = own_kafka(3)
    write(kafka.bootstrap, "kept", b"one")
    kafka.nodes[0].kill()
    write(kafka.bootstrap, "kept", b"two")
    kafka.nodes[0].start()
    assert read(kafka.nodes[0].address(), "kept", 2) == [b"one", b"two"]


def test_a_port_in_use_is_named(own_kafka):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(KsketchError, match=f"127.0.0.1:{port}.* in use"):
            own_kafka(port=port)


def test_a_bad_property_is_reported_in_kafkas_words(own_kafka):
    with pytest.raises(KsketchError, match=r"Invalid value many for configuration num\.partitions"):
        own_kafka(properties={"num.partitions": "many"})


def test_a_tethered_child_ends_when_its_parent_is_killed():
    script = """
import subprocess, time
from ksketch.broker.tether import Tether
child = subprocess.Popen(["sleep", "60"])
tether = Tether(child.pid)
print(child.pid, flush=True)
time.sleep(60)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()

    def alive():
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 20
    while alive() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not alive()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (None, "no working `java`"),
        ("echo 'Unable to locate a Java Runtime.' >&2; exit 1", "no working `java`"),
        ("""echo 'java version "1.8.0_402"' >&2""", "is Java 8"),
        ("""echo 'openjdk version "11.0.2" 2019-01-15' >&2""", "is Java 11"),
    ],
)
def test_missing_or_old_java_points_to_compose(program, script, message):
    if script:
        program("java", script)
    with pytest.raises(JavaUnavailable, match=f"{message}.*docker compose"):
        find_java()


def test_missing_maven_points_to_compose(program):
    with pytest.raises(JavaUnavailable, match=r"`mvn` is not on PATH.*docker compose"):
        class_path(["a:b:1"])


def test_a_failed_download_is_explained_and_not_cached(program, tmp_path):
    program("mvn", "mkdir jars; echo '[ERROR] no route'; exit 1")
    with pytest.raises(JavaUnavailable, match="no route"):
        class_path(["a:b:1"])
    assert not list(tmp_path.glob("cache/jars-*"))


def test_jars_asked_for_at_once_are_downloaded_once(program, tmp_path):
    program("mvn", f"echo run >>{tmp_path}/runs; sleep 0.3; mkdir jars; touch jars/b.jar")
    with ThreadPoolExecutor() as pool:
        assert len(set(pool.map(class_path, [["a:b:1"]] * 3))) == 1
    assert (tmp_path / "runs").read_text() == "run\n"
