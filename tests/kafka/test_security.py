"""TLS, SASL and ACLs against a real broker. The ACLs granted are those that docs/security.md lists."""

import shutil
import subprocess
import time
from contextlib import closing

import pytest
from confluent_kafka.admin import AclBinding, AclBindingFilter, AclOperation, AclPermissionType, ResourcePatternType
from confluent_kafka.admin import ResourceType as Kind

from harness.jobs import ksketch
from harness.scenario import Scenario, wait_for
from ksketch import subscribe
from tests.support.commands import invoke

PASSWORD = "correct-horse-battery"
LOGIN = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_worker="{PASSWORD}";'


@pytest.fixture
def secured(own_kafka, tmp_path):
    """A scenario whose own clients are all-powerful, and the settings with which its job logs in."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed.")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj", "/CN=test"]
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*make, *files], check=True, capture_output=True)
    (tmp_path / "store.pem").write_text(key.read_text() + certificate.read_text())
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": tmp_path / "store.pem",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.secure.plain.sasl.jaas.config": LOGIN,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    kafka = own_kafka(listeners={"SECURE": "SASL_SSL"}, properties=properties)
    login = {"sasl.mechanism": "PLAIN", "sasl.username": "worker", "sasl.password": PASSWORD}
    tls = {"security.protocol": "SASL_SSL", "ssl.ca.location": str(certificate)}
    with closing(Scenario(kafka.bootstrap, tmp_path)) as scenario:
        scenario.topic = "requests"
        scenario.create_topic(2)
        yield scenario, {"bootstrap.servers": kafka.address("SECURE"), **login, **tls}


def grant(scenario, grants):
    """Replaces all ACLs."""
    anything = (Kind.ANY, None, ResourcePatternType.ANY, None, None, AclOperation.ANY, AclPermissionType.ANY)
    admin, everything = scenario.admin, AclBindingFilter(*anything)
    admin.delete_acls([everything])[everything].result()
    bindings = [
        AclBinding(kind, name, pattern, "User:worker", "*", operation, AclPermissionType.ALLOW)
        for kind, name, pattern, operation in grants
    ]
    for future in admin.create_acls(bindings).values():
        future.result()
    wait_for(lambda: len(admin.describe_acls(everything).result()) == len(bindings))
    time.sleep(0.2)


def test_credentials_certificates_and_acls(secured):
    scenario, settings = secured

    def run(**changes):
        scenario.define({"s": {}}, kafka={key: value for key, value in (settings | changes).items() if value})
        done = ksketch("run", scenario.job_file, "--until-end")
        assert PASSWORD not in done.stderr + done.stdout
        return done

    def refusal(**changes):
        done = run(**changes)
        assert done.returncode == 1, done.stderr
        return done.stderr

    assert "refused the credentials" in (said := refusal(**{"sasl.password": "wrong-secret"}))
    assert "wrong-secret" not in said
    assert "ssl.ca.location" in refusal(**{"ssl.ca.location": None})
    assert "security.protocol" in refusal(**{"security.protocol": None})

    name, literal, prefixed = scenario.name, ResourcePatternType.LITERAL, ResourcePatternType.PREFIXED
    needed = {
        "the topic 'requests'": (Kind.TOPIC, "requests", literal, AclOperation.READ),
        "group": (Kind.GROUP, name, prefixed, AclOperation.READ),
        "transactional ids": (Kind.TRANSACTIONAL_ID, f"{name}-", prefixed, AclOperation.WRITE),
        f"denies access to the topic '{name}-": (Kind.TOPIC, f"{name}-", prefixed, AclOperation.READ),
        "denies access": (Kind.TOPIC, f"{name}-", prefixed, AclOperation.WRITE),
    }
    scenario.produce([{}] * 10)
    grant(scenario, needed.values())
    assert "Create it with 3 partitions, cleanup.policy=" in refusal()
    grant(scenario, [*needed.values(), (Kind.TOPIC, f"{name}-", prefixed, AclOperation.CREATE)])
    assert run().returncode == 0
    for named, missing in needed.items():
        scenario.produce([{}] * 10)
        grant(scenario, [each for each in needed.values() if each != missing])
        said = refusal()
        assert named in said and "docs/security.md" in said, said
        # Not being allowed to look for older workers is in itself only a warning.
        assert ("WARNING Cannot see whether workers of an older ksketch" in said) == (named == "group")

    # With the topics there, no admin call need be allowed.
    grant(scenario, needed.values())
    assert (done := run()).returncode == 0, done.stderr
    assert scenario.totals() == {"s": 60}

    # Edition 2 adds topics under the same prefix. Only a stated retention needs more.
    def run_in_edition_2(**keep):
        scenario.define({"s": {}, "w": {"window": "1m"}}, edition=2, kafka=settings, output={"keep": keep})
        scenario.produce([{}] * 10)
        return ksketch("run", scenario.job_file, "--until-end")

    def allowing(*operations):
        grant(scenario, [*needed.values(), *((Kind.TOPIC, f"{name}-", prefixed, each) for each in operations)])

    assert f"'{name}-summaries-1h' does not exist, and Kafka would not create it" in run_in_edition_2().stderr
    allowing(AclOperation.CREATE)
    assert (done := run_in_edition_2()).returncode == 0, done.stderr
    assert scenario.read(scenario.job.live_topic) and scenario.read(scenario.job.index_topic)
    assert "Could not apply output.keep.windows" in run_in_edition_2(windows="3d").stderr
    allowing(AclOperation.ALTER_CONFIGS)
    assert "now keeps its records for: 3d" in run_in_edition_2(windows="3d").stderr
    assert scenario.totals() == {"s": 100, "w": 40}

    # A reader needs no group, and does without the live topic.
    job = scenario.job
    grant(scenario, [(Kind.TOPIC, job.summary_topic, literal, AclOperation.READ)])
    with subscribe(job.bootstrap, job.summary_topic, live=True, until_end=True, config=settings) as records:
        assert {record.summary for record in records} == {"s", "w"}

    grant(scenario, [(Kind.TOPIC, "requests", literal, AclOperation.READ)])
    flags = [word for pair in settings.items() for word in ("-X", "=".join(pair))]
    peeked = invoke("peek", "requests", *flags)
    assert "in 100 records read" in peeked.stderr and PASSWORD not in peeked.output

    allowing(AclOperation.DELETE)
    assert "docs/security.md" in ksketch("reset", scenario.job_file, "--yes").stderr
    assert not set(scenario.job.own_topics) & scenario.admin.list_topics(timeout=30).topics.keys()
