"""What receivers get, and what happens when they fail."""

import base64
import json
import re
import threading
import time

import pytest

from harness.jobs import job_text, make_job
from ksketch.alerts.delivery import Courier
from ksketch.alerts.events import firing_event, resolved_event
from ksketch.alerts.messages import for_alertmanager, for_slack
from ksketch.alerts.request import Failure, send
from ksketch.alerts.state import State
from ksketch.broker.ports import free_port
from tests.support.commands import invoke

NOW, DAY = 1_700_000_000_000, 86_400_000
HOSTILE = "<!channel> @here <https://a.example|click> www.b.example ``` *x* &lt;\n\x1b[2J"
SUMMARIES = {"s": {"group_by": ["g"]}}


def job_with(alert=None, **receiver):
    receivers = {"r": {"type": "webhook", "url": "http://127.0.0.1/", **receiver}}
    return make_job(SUMMARIES, alerts={"a": {"when": "count > 1", **(alert or {})}}, receivers=receivers)


def event_of(job, group=None, **facts):
    return firing_event(job, "a", "group", NOW, NOW, group=group or {"g": "x"}, count=2, **facts)


class Post:
    """A courier whose requests get the given answers, and then succeed."""

    def __init__(self, answers=(), **receiver):
        self.job, self.sent, answers = job_with(**receiver), [], iter(answers)
        self.state = State(self.job)

        def fake(_, events, now):
            self.sent.append((now - NOW, [event.status for event in events]))
            return next(answers, None)

        self.courier = Courier("r", self.job.receivers["r"], fake)
        self.state.announce(event := event_of(self.job))
        self.resolve = lambda: self.state.announce(resolved_event(event, "cleared", NOW, count=0))

    def run(self, start, end, step=250):
        for now in range(NOW + start, NOW + end, step):
            if self.courier.is_due(self.state, now):
                self.courier.start(self.state, now)
            while self.courier.is_busy:
                time.sleep(0)
                self.courier.collect(self.state, now)


def test_it_backs_off_and_keeps_the_order():
    post = Post([Failure("down")] * 9)
    post.resolve()
    post.run(0, 400_000)
    assert [statuses for _, statuses in post.sent] == [["firing"]] * 10 + [["resolved"]]
    for index, longest in enumerate([1, 2, 4, 8, 16, 32, 60, 60, 60]):
        assert 750 * longest <= post.sent[index + 1][0] - post.sent[index][0] <= 1000 * longest + 250
    assert not post.state.pending


def test_it_waits_as_long_as_it_is_asked_to():
    post = Post([Failure("busy", retry_after=20)])
    post.run(0, 60_000)
    assert [moment for moment, _ in post.sent] == [0, 20_000]


def test_a_message_that_is_refused_does_not_block_the_next(caplog):
    post = Post([Failure("bad", is_refusal=True)] * 5)
    post.resolve()
    post.run(0, 60_000)
    assert [statuses for _, statuses in post.sent] == [["firing"]] * 5 + [["resolved"]] and "Gave up" in caplog.text


def test_a_dead_receiver_is_owed_what_fires_for_ever_and_the_rest_for_a_day():
    post = Post([Failure("down")] * 9)
    post.run(0, 3 * DAY, DAY)
    assert len(post.state.pending) == 1
    post.resolve()
    post.run(3 * DAY, 4 * DAY, DAY)
    assert not post.state.pending


@pytest.mark.parametrize(("kind", "times"), [("alertmanager", 5), ("slack", 1), ("webhook", 1)])
def test_only_alertmanager_hears_again_of_what_fires(kind, times):
    post = Post(type=kind)
    post.run(0, 100_000)
    post.resolve()
    post.run(100_000, 200_000)
    assert [statuses for _, statuses in post.sent] == [["firing"]] * times + [["resolved"]]


def test_a_request_that_never_ends_is_tried_again():
    job, release = job_with(), threading.Event()
    state, courier = State(job), Courier("r", job.receivers["r"], lambda *_: release.wait() and None)
    state.announce(event_of(job))
    courier.start(state, NOW)
    courier.collect(state, NOW + 29_000)
    assert courier.is_busy
    courier.collect(state, NOW + 31_000)
    release.set()
    assert courier.is_due(state, NOW + 33_000)


def test_a_webhook_gets_the_event_with_its_id_and_the_secrets(hook):
    job = job_with(url=hook.url.replace("//", "//me:p%40ss@") + "/in?key=k", headers={"X-Key": "hush"})
    assert send(job.receivers["r"], [event := event_of(job, {"g": HOSTILE})], NOW) is None
    ((path, headers, body),) = hook.calls
    assert (path, body["group"], body["id"]) == ("/in?key=k", {"g": HOSTILE}, event.id) and body["text"].isprintable()
    assert (headers["Idempotency-Key"], headers["X-Key"]) == (event.id, "hush")
    assert base64.b64decode(headers["Authorization"].removeprefix("Basic ")) == b"me:p@ss"


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_a_redirect_is_not_followed(hook, status):
    hook.answer = lambda call: (status, {"Location": f"{hook.url}/elsewhere"})
    job = job_with(url=f"{hook.url}/in")
    assert "redirects are not followed" in send(job.receivers["r"], [event_of(job)], NOW).problem
    assert [each.path for each in hook.calls] == ["/in"]


def test_failures_are_told_without_the_url(hook):
    def failure(url, **options):
        job = job_with(url=f"{url}/hush", **options)
        return send(job.receivers["r"], [event_of(job)], NOW)

    assert failure(f"http://127.0.0.1:{free_port()}") == Failure("connection refused")
    hook.answer = lambda call: (429, {"Retry-After": "7"})
    assert failure(hook.url) == Failure("it answers 429", False, 7)
    hook.answer = lambda call: (400, {"Retry-After": "Wed, 21 Oct 2026 07:28:00 GMT"})
    assert failure(hook.url) == Failure("it answers 400", True, 0)
    release = threading.Event()
    hook.answer = lambda call: release.wait() and (200, {})
    assert failure(hook.url, timeout="50ms") == Failure("it does not answer in time")
    release.set()


def test_the_input_cannot_mention_or_link_in_slack():
    message = for_slack(event_of(job_with(), {"g": HOSTILE}, explanation_text=(HOSTILE + "&" * 900) * 2))
    texts = [block.get("text") or block["elements"][0] for block in message["blocks"]]
    assert {each["type"] for each in texts} == {"plain_text"} and max(len(each["text"]) for each in texts) <= 3000
    assert "&lt;!channel&gt; @here" in texts[1]["text"] and not re.search("[<>]", json.dumps(message))
    assert message["text"].count("```") == 2 and not re.search(r"@here|://|www\.", message["text"])


def test_a_group_cannot_take_over_a_label_of_alertmanager():
    job = job_with({"labels": {"severity": "page"}})
    group = {"severity": "none", "alertname": "other", "user.id": 7, "status": "500"}
    firing = for_alertmanager(event := event_of(job, group), NOW)
    assert firing["labels"] == {
        "alertname": "a",
        "ksketch_job": "test",
        "summary": "s",
        "severity": "page",
        "quoted": "status",
        "group_severity": "none",
        "group_alertname": "other",
        "user_id": "7",
        "status": "500",
    }
    resolved = for_alertmanager(resolved_event(event, "no_data", NOW + 1), NOW + 1)
    assert resolved["labels"] == firing["labels"] and resolved["startsAt"] <= resolved["endsAt"] < firing["endsAt"]


def test_the_command_tries_each_receiver(hook, tmp_path):
    hook.answer = lambda call: (404 if "hush" in call.path else 200, {})
    receivers = {
        "am": {"type": "alertmanager", "url": f"{hook.url}/"},
        "chat": {"type": "slack", "url": f"{hook.url}/hush"},
    }
    (tmp_path / "job.yaml").write_text(job_text(SUMMARIES, alerts={"a": {"silence": "5m"}}, receivers=receivers))
    done = invoke("alert", str(tmp_path / "job.yaml"), "--test")
    assert (done.exit_code, done.stdout) == (1, "am: delivered.\nchat: it answers 404.\n")
    assert [body[0]["labels"]["alertname"] for body in hook.bodies("/api/v2/alerts")] == ["test", "test"]
