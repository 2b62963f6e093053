"""What managed services need, against a real broker that is made to behave like them."""

import json
import os
import time
from contextlib import closing

import pytest
from confluent_kafka.admin import AclBinding, AclOperation, AclPermissionType, ResourcePatternType, ResourceType

from harness.jobs import ksketch
from harness.scenario import CHECKOUT, Scenario, wait_for
from ksketch import subscribe
from ksketch.errors import AccessError
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.topic_settings import has_our_settings, retention_of
from tests.support.managed import managed_kafka

pytestmark = pytest.mark.slow

SUMMARIES = {"minutes": {"window": "1m"}, "ever": {}}
PROVIDER = "tests.support.managed:made_up_token"
DAY = 86_400_000


@pytest.fixture(scope="module")
def managed(tmp_path_factory):
    with managed_kafka(tmp_path_factory.mktemp("plugins")) as kafka:
        yield kafka


@pytest.fixture
def scenario(managed, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT))
    with closing(Scenario(managed.bootstrap, tmp_path)) as made:
        made.create_topic(2, config={"max.message.bytes": str(8 * 2**20)})
        yield made


def signing_in(managed, **token):
    settings = {f"token.{name}": value for name, value in token.items()}
    return {"bootstrap.servers": managed.address("TOKENS"), "security.protocol": "SASL_PLAINTEXT", **settings}


def test_refused_settings_sizes_and_codecs_fall_back(scenario):
    scenario.define(SUMMARIES, edition=2)
    lines = "".join(json.dumps({"n": n, "pad": "x" * 100}) + "\n" for n in range(3000))
    assert (sent := ksketch("send", scenario.job_file, "-", input=lines)).returncode == 0, sent.stderr
    scenario.produce([b"junk"])
    log, job = scenario.run_to_end().log, scenario.job
    assert sorted(
        json.loads(each.value())["n"] for each in scenario.read(scenario.topic) if each.value() != b"junk"
    ) == [*range(3000)]
    assert (scenario.totals(), scenario.ledger().dead_lettered) == ({"minutes": 3000, "ever": 3000}, 1)
    assert scenario.read(job.index_topic)
    assert "compressed with zstd. Going on with: gzip" in log and "compressed with lz4" in log
    assert f"refuses settings of {job.state_topic}, which does without: segment.ms=600000" in log

    admin = Admin(Connection.of(job))
    configs = admin.configs(job.own_topics)
    assert configs[job.dead_letter_topic]["max.message.bytes"] == str(8 * 2**20)
    assert [retention_of(configs[topic]) for topic in (job.summary_topic, job.live_topic)] == [7 * DAY, DAY // 24]
    assert all(has_our_settings(configs[topic]) for topic in configs.keys() & job.optional_topics)

    scenario.define(SUMMARIES, edition=2, output={"keep": {"windows": "3d", "1h": "999d"}})
    log = scenario.run_to_end().log
    assert "now keeps its records for: 3d" in log and "Could not apply output.keep.1h" in log
    configs = admin.configs(job.own_topics)
    assert [retention_of(configs[topic]) for topic in (job.summary_topic, job.fold_topic("1h"))] == [3 * DAY, 90 * DAY]


def test_no_fallback_shortens_history_or_overrules_a_stated_codec(scenario):
    scenario.produce([{"pad": "x" * 1000}] * 10)
    scenario.define(SUMMARIES, output={"keep": {"windows": "999d"}})
    refused = ksketch("run", scenario.job_file)
    assert refused.returncode == 1 and "Not allowed here: retention.ms" in refused.stderr
    scenario.define(SUMMARIES, kafka={"compression.type": "zstd"})
    refused = ksketch("run", scenario.job_file)
    assert refused.returncode == 1 and "Set compression.type under 'kafka'" in refused.stderr


def test_msk_iam(scenario, managed, monkeypatch):
    # With keys in the environment the credential chain stops at its first link. The later ones are off as well.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")
    scenario.define(SUMMARIES, kafka=signing_in(managed, provider="aws_msk_iam", region="eu-west-1"))
    scenario.produce([{}] * 10)

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "ANOTHERKEY")
    refused = ksketch("check", scenario.job_file)
    assert refused.returncode == 1 and "the identity behind token.provider" in refused.stderr, refused.stderr
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEY")
    assert (checked := ksketch("check", scenario.job_file)).returncode == 0, checked.stderr
    scenario.run_to_end()
    assert scenario.totals() == {"minutes": 10, "ever": 10}
    assert "made-up-secret" not in scenario.logs() + refused.stderr


def test_a_worker_outlives_its_tokens(scenario, managed):
    scenario.define(SUMMARIES, edition=2, kafka=signing_in(managed, provider=PROVIDER, user="worker", seconds=10))
    scenario.produce([{}] * 10)
    worker = scenario.start()
    scenario.wait_for_members(1)
    time.sleep(25)
    scenario.produce([{}] * 10)
    wait_for(lambda: scenario.ledger().read == 20, scenario.logs)
    worker.stop()
    assert scenario.totals() == {"minutes": 20, "ever": 20}


def test_readers_need_only_read_on_the_summaries(scenario, managed):
    scenario.define(SUMMARIES, edition=2)
    scenario.produce([{}] * 40)
    scenario.run_to_end()
    job, settings = scenario.job, signing_in(managed, provider=PROVIDER, user="reader")

    def counts():
        with subscribe(
            settings["bootstrap.servers"],
            job.summary_topic,
            summary="minutes",
            live=True,
            until_end=True,
            config=settings,
        ) as s:
            return sum({record.span: record.count for record in s}.values())

    def allow(*topics):
        rule = (ResourcePatternType.LITERAL, "User:reader", "*", AclOperation.READ, AclPermissionType.ALLOW)
        for future in scenario.admin.create_acls([AclBinding(ResourceType.TOPIC, t, *rule) for t in topics]).values():
            future.result()
        time.sleep(0.5)

    def query():
        answer = ksketch("query", scenario.job_file, "minutes", "--format", "json")
        assert answer.returncode == 0 and json.loads(answer.stdout)["count"] == 40, answer.stderr
        return answer.stderr

    with pytest.raises(AccessError, match=job.summary_topic):
        counts()
    allow(job.summary_topic)
    assert counts() == 40
    scenario.define(SUMMARIES, edition=2, kafka=settings)
    allow(job.all_time_topic)
    assert f"denies access to the topic {job.index_topic}. Going on without it" in query()
    watched = ksketch("watch", scenario.job_file, "--until-end", "--summary", "minutes")
    assert watched.returncode == 0 and "minutes" in watched.stdout, watched.stderr

    allow(job.index_topic)
    assert f"denies access to the topic {job.fold_topic('1h')}" in query()
