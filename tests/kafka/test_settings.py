"""A job's Kafka settings, fitted to each client. No client here is given a broker."""

import time

import pytest

from harness.jobs import make_job
from ksketch.errors import AccessError, JobFileError
from ksketch.kafka.connection import Connection, is_secret
from ksketch.kafka.preflight import build_every_client
from ksketch.kafka.tokens import Tokens, _region, tokens_for
from ksketch.kafka.topic_fallbacks import fallbacks
from ksketch.kafka.topic_settings import has_our_settings, retention_of, wanted_topics
from ksketch.kafka.topics import layout_for


class Unconnected(Connection):
    bootstrap = ""


def build(settings):
    job = make_job({"s": {}}, kafka=settings)
    build_every_client(Unconnected.of(job), job, layout_for(job, 1, {}))


@pytest.mark.parametrize(
    "settings",
    [
        {"message.max.bytes": 8_000_000, "socket.timeout.ms": 60_000, "message.timeout.ms": 300_000},
        {"message.max.bytes": 200_000_000, "delivery.timeout.ms": "120000", "max.in.flight": 100},
        {"receive.message.max.bytes": 2_000_000, "reconnect.backoff.ms": 5000, "max.poll.interval.ms": 6000},
        {"fetch.max.bytes": 16_384, "max.in.flight.requests.per.connection": 10},
    ],
)
def test_ordinary_settings_suit_every_client(settings):
    build(settings)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"acks": 1}, "`acks` must be set to `all`"),
        ({"linger.ms": 20_000}, "must be greater than `linger.ms`"),
        ({"group.protocol": "consumer", "session.timeout.ms": 9000}, "session.timeout.ms"),
        ({"socket.timeout.ms": "long"}, "socket.timeout.ms"),
        ({"security.protocol": "SASL_PLAINTEXT"}, "Kerberos"),
        ({"security.protocol": "SASL_SSL", "sasl.mechanism": "GSSAPI", "sasl.kerberos.keytab": "k"}, "Kerberos"),
        ({"token.region": "x"}, "needs token.provider"),
        ({"token.provider": "aws"}, "aws_msk_iam or MODULE:FUNCTION"),
        ({"token.provider": "no_such_module:token"}, "PYTHONPATH"),
        ({"token.provider": "tests.support.managed:made_up_token", "token.usr": "a"}, "do not fit"),
    ],
)
def test_the_rest_are_found_with_their_line(settings, said):
    with pytest.raises(JobFileError, match=r"line \d+") as raised:
        build(settings)
    assert said in str(raised.value)


def test_a_token_is_shared_and_outlasts_a_failing_provider(monkeypatch):
    now, answers = [1e9], [("a", 1e9 + 100), KeyError("hunter2"), ("b", 1e9 + 200), KeyError("hunter2")]

    def fetch():
        if isinstance(answer := answers.pop(0), Exception):
            raise answer
        return answer

    def at(seconds):
        now[0] = 1e9 + seconds
        return tokens.current()[0]

    monkeypatch.setattr(time, "time", lambda: now[0])
    tokens = Tokens("mine:token", fetch)
    assert [at(0), at(49), at(50), at(74), at(75)] == ["a", "a", "a", "a", "b"]
    with pytest.raises(AccessError, match="failed with KeyError") as raised:
        at(200)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("answer", ["secret", ("secret", 60), ("secret", time.time() * 1000), (b"secret", 4e9), None])
def test_a_provider_is_told_what_to_return(answer):
    with pytest.raises(AccessError, match="epoch seconds") as raised:
        Tokens("mine:token", lambda: answer).current()
    assert "secret" not in str(raised.value)


def test_the_region_comes_from_the_brokers_names(monkeypatch):
    assert _region("b-1.web.abc.c2.kafka.us-east-2.amazonaws.com:9098") == "us-east-2"
    assert _region("boot-abc.c1.kafka-serverless.eu-west-1.amazonaws.com:9098") == "eu-west-1"
    monkeypatch.delenv("AWS_REGION", raising=False)
    monkeypatch.delenv("AWS_DEFAULT_REGION", raising=False)
    with pytest.raises(ValueError, match=r"token\.region"):
        tokens_for({"token.provider": "aws_msk_iam"}, "kafka:9098")


def test_a_providers_own_arguments_are_secret():
    assert [is_secret(f"token.{name}") for name in ("provider", "region", "key")] == [False, False, True]


def test_no_fallback_loses_records_and_none_claims_a_strangers_topic():
    for topic in wanted_topics(make_job({"s": {}}, edition=2), [{"max.message.bytes": "9000000"}]).values():
        plainer = [topic.config, *fallbacks(topic.config, may_keep_longer=True)]
        assert {each["cleanup.policy"] for each in plainer} == {topic.config["cleanup.policy"]}
        assert min(map(retention_of, plainer)) == retention_of(topic.config)
        assert plainer[-1].keys() <= {"cleanup.policy", "retention.ms"} and not has_our_settings(plainer[-1])
        assert "segment.ms" not in topic.config or has_our_settings(plainer[-2])
