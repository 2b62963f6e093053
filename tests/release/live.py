"""What a user sees of a job with default options on real Kafka, as facts to record or to compare."""

import csv
import http.client
import json
import re
import uuid
from contextlib import ExitStack, closing
from urllib.parse import quote

from prometheus_client.parser import text_string_to_metric_families

from harness.scenario import WorkerProcess, wait_for
from ksketch.broker.ports import free_port
from tests.release.cluster import Cluster
from tests.release.observations import record_facts, shape, steady, title
from tests.release.traffic import EVERY_METHOD, KEPT, START, encoded, event, write_job

METRICS = {name: EVERY_METHOD[name] for name in ("ids", "latency", "users", "top", "reservoir")}
SUMMARIES = {
    "minutes": {"group_by": ["g"], "window": "1m", "where": KEPT, "metrics": METRICS},
    "ever": {"where": KEPT},
    "falls_silent": {"window": {"size": "45s", "empty": True}, "where": {"field": "id", "lt": 2}, "metrics": METRICS},
}
ON_TIME = [event(number, START + number * 1000) for number in range(115)]
LATE = [event(200, START)]
# Setting one of these where the release did not would change what a topic keeps.
KEEPING = ["cleanup.policy", "retention.ms", "retention.bytes", "delete.retention.ms"]
# The worker's other series depend on timing.
COUNTED = ("ksketch_records", "ksketch_skipped", "ksketch_partitions", "ksketch_restoring", "ksketch_overflowed")


def live(product, folder, bootstrap):
    with closing(LiveJob(product, folder, Cluster(bootstrap))) as job:
        facts = job.work() | job.topics() | job.dashboard() | job.readers() | job.endings()
    return json.loads(json.dumps(facts).replace(job.name, "NAME"))


class LiveJob:
    def __init__(self, product, folder, cluster):
        self.product, self.folder, self.cluster = product, folder, cluster
        self.name = f"pinned-{uuid.uuid4().hex[:10]}"
        self.file = write_job(folder, self.name, cluster.bootstrap, SUMMARIES)
        self.cleanup = ExitStack()

    def close(self):
        self.cleanup.close()

    def start(self, command, *flags):
        process = WorkerProcess([*self.product.command, command, self.file, *flags], self.folder / f"{command}.log")
        self.cleanup.callback(process.kill)
        return process

    def summaries(self):
        return self.cluster.newest(f"{self.name}-summaries")

    def work(self):
        port = free_port()
        worker = self.start("run", "--http", str(port), "--log-format", "json")
        wait_for(lambda: _get(port, "/readyz")[0] == 200, lambda: worker.log)
        self.cluster.send(f"{self.name}-in", encoded(ON_TIME))
        # Both groups' first minute, and two windows of the summary that falls silent.
        wait_for(lambda: sum(each["final"] for each in self.summaries().values()) >= 4, lambda: worker.log)
        self.cluster.send(f"{self.name}-in", encoded(LATE))
        wait_for(lambda: any(each["late"] for each in self.summaries().values()), lambda: worker.log)
        kept = sum(isinstance(each, dict) and each["keep"] for each in ON_TIME + LATE)
        wait_for(lambda: sum(each["count"] for each in self.summaries().values()) >= 2 * kept + 2, lambda: worker.log)
        facts = {f"worker {path}": _get(port, path)[:2] for path in ("/healthz", "/readyz", "/metrics", "/absent")}
        for name, kind, value in _series(_get(port, "/metrics")[2]):
            facts[f"worker {name}"] = [kind, value] if name.startswith(COUNTED) else [kind]
        facts["exit of reset while a worker runs"] = self.product.run("reset", self.file, "--yes").returncode
        worker.process.terminate()
        facts["exit of run on SIGTERM"] = worker.wait()
        facts["log line"] = shape(json.loads(worker.log.splitlines()[0]))
        return facts

    def topics(self):
        facts, newest = {}, self.summaries()
        for topic, partitions in self.cluster.topics(self.name).items():
            settings = dict.fromkeys(KEEPING, "the broker's") | self.cluster.own_settings(topic)
            facts[f"topic {topic}"] = {"partitions": partitions, **settings}
        groups = self.cluster.admin.list_consumer_groups().result().valid
        facts["groups"] = {each.group_id: True for each in groups if each.group_id in (self.name, f"{self.name}-merge")}
        # Compaction replaces a record only by one whose key has the same bytes.
        facts["keys"] = sorted(key.decode() for key, record in newest.items() if not record["late"])
        facts["records"] = sorted(map(title, newest.values()))
        (letter,) = self.cluster.read(f"{self.name}-dead-letters")
        headers = {name: value.decode() for name, value in letter.headers()}
        headers["ksketch.reason"] = shape(headers["ksketch.reason"])
        return facts | record_facts(newest.values()) | {"dead letter": {"value": letter.value().decode(), **headers}}

    def dashboard(self):
        ui = self.start("ui", "--port", "0")
        port = int(wait_for(lambda: re.search(r"http://127\.0\.0\.1:(\d+)/", ui.log), lambda: ui.log)[1])

        def ask(path):
            return json.loads(_get(port, path)[2])

        wait_for(lambda: (health := ask("/api/health"))["loaded"] and "ledger" in health, lambda: ui.log)
        facts = {f"ui {path}": _get(port, path)[:2] for path in ("/", "/metrics", "/api/job", "/absent")}
        facts["ui under another host name"] = _get(port, "/", Host="other.invalid")[0]
        facts["ui /api/health"] = shape(ask("/api/health"))
        for path in ("/api/job", "/api/groups?summary=minutes", "/api/groups?summary=minutes&search=b"):
            facts[f"ui {path} answer"] = ask(path)
        facts["ui problem"] = [_get(port, "/api/view?summary=absent")[0], shape(ask("/api/view?summary=absent"))]
        group = quote('{"g":"a"}')
        for choice in ("", f"&group={group}", "&range=1m", "&to=2023-11-14T22:14:00Z", "&from=2024-01-01T00:00:00Z"):
            view = ask(f"/api/view?summary=minutes{choice}")
            if "total" in view:
                view |= {"total": steady(view["total"]), "histograms": shape(view["histograms"])}
                if choice:
                    view = {"label": view["label"], **{key: view["total"][key] for key in ("window", "count")}}
            facts[f"ui /api/view?summary=minutes{choice}"] = view
        facts |= {f"ui {name}": [kind, value] for name, kind, value in _series(_get(port, "/metrics")[2])}
        ui.process.terminate()
        return facts | {"exit of ui on SIGTERM": ui.wait()}

    def readers(self):
        def answer(command, *flags):
            return self.product.json_lines(command, self.file, *flags, "--format", "json")

        (status,) = answer("status")
        steady_status = {key: status[key] for key in ("job", "workers", "lag", "ledger")}
        table = self.product.output("query", self.file, "minutes", "--by", "g", "--format", "csv")
        return {
            "status": shape(status) | steady_status,
            "query": [steady(each) for each in answer("query", "minutes", "--by", "g")],
            "query's columns": dict.fromkeys(next(csv.reader(table.splitlines())), True),
            "exact --quantile": answer("exact", "--field", "ms", "--quantile", 0.5),
            "exact --top": answer("exact", "--field", "ip", "--top", 1),
            **self.product.probe("subscriber", self.cluster.bootstrap, f"{self.name}-summaries"),
        }

    def endings(self):
        facts = {"exit of audit": self.product.run("audit", self.file).returncode}
        topic, producer = f"{self.name}-summaries", self.cluster.producer()
        victim = next(each for each in self.cluster.read(topic) if json.loads(each.value())["final"])
        forged = json.loads(victim.value())
        forged["count"] += 1
        producer.produce(topic, json.dumps(forged, separators=(",", ":")), victim.key(), victim.partition())
        assert producer.flush(30) == 0
        facts["exit of audit on a wrong count"] = self.product.run("audit", self.file).returncode
        facts["exit of reset when declined"] = self.product.run("reset", self.file, typed="n\n").returncode
        facts["exit of reset"] = self.product.run("reset", self.file, "--yes").returncode
        wait_for(lambda: list(self.cluster.topics(self.name)) == [f"{self.name}-in"], "only the input to be left")
        return facts


def _get(port, path, **headers):
    """The status, the media type and the body. All are None while nothing listens."""
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        try:
            connection.request("GET", path, headers=headers)
        except ConnectionRefusedError:
            return None, None, None
        response = connection.getresponse()
        return response.status, response.headers.get_content_type(), response.read().decode()


def _series(text):
    """A series' name includes all of its labels, since one more label makes it another series."""
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = ",".join(f"{name}={value}" for name, value in sorted(sample.labels.items()))
            if sample.name.startswith("ksketch_"):
                yield f"{sample.name}{{{labels}}}", family.type, float(sample.value)
