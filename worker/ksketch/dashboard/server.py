"""The dashboard's web server, and the thread that keeps its store up to date."""

import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from importlib.resources import files
from typing import Any

import msgspec
import uvicorn
from confluent_kafka import KafkaException
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ksketch.core.options import format_duration, parse_duration
from ksketch.dashboard.archive import Archive
from ksketch.dashboard.exporter import SummaryCollector
from ksketch.dashboard.store import Store
from ksketch.dashboard.views import Views
from ksketch.decoding.timestamps import EARLIEST, LATEST, parse_time
from ksketch.errors import KsketchError, MachineError
from ksketch.job import Job
from ksketch.job.output import FOLD_SIZES
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.operations.status import read_status
from ksketch.subscriber.present import Present
from ksketch.subscriber.records import Heading, decoder
from ksketch.subscriber.revisions import Update
from ksketch.wire.summary_key import window_in

_PAGES = {"/": ("index.html", "text/html"), "/style.css": ("style.css", "text/css")}
_PAGES |= {f"/{name}": (name, "text/javascript") for name in ("app.js", "charts.js", "dom.js")}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_HEALTH_SECONDS = 5
_ARCHIVE_SHARE = 0.25
_OFFSETS_AT_START = 20_000
_decode = decoder(Heading)

log = logging.getLogger("ksketch")


class Dashboard:
    def __init__(
        self,
        job: Job,
        memory: int = 512 * 2**20,
        most_series: int = 10_000,
        hosts: Sequence[str] = (),
        health: Callable[[], dict[str, Any]] | None = None,
    ) -> None:
        """`hosts` are the names it answers to besides localhost and addresses. `health` replaces `status`."""
        self.store, self.loaded = Store(job, int(memory * (1 - _ARCHIVE_SHARE))), False
        self._archive = Archive(job, int(memory * _ARCHIVE_SHARE))
        self._views = Views(job, self.store, self._archive)
        self._job, self._hosts = job, {"localhost", *map(str.lower, hosts)}
        self._fold_topics = [job.fold_topic(fold) for fold in FOLD_SIZES if job.index_topic]
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(SummaryCollector(job, self.store, most_series))
        self._read_health = health or (lambda: read_status(job))
        self._health: dict[str, Any] = {}
        self._health_wanted, self._stopping = threading.Event(), threading.Event()
        self._problem: str | None = None

    @contextmanager
    def serving(self, host: str, port: int) -> Iterator[str]:
        """Yields its URL."""
        try:
            listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            raise MachineError(f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port.") from None
        paths = [*_PAGES, "/metrics", *(f"/api/{name}" for name in ("job", "health", "groups", "view"))]
        app = Starlette(routes=[Route(path, self._respond) for path in paths])
        server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="off", timeout_graceful_shutdown=2))
        with (
            listener,
            closing(Present(self._job, self._fold_topics, _OFFSETS_AT_START)) as present,
            closing(self._archive),
        ):
            self.store.start_from(present.starts_from, present.nothing_expired)
            tasks = [lambda: server.run([listener]), lambda: self._follow(present), self._watch_health]
            threads = [threading.Thread(target=task, daemon=True) for task in tasks]
            for thread in threads:
                thread.start()
            try:
                yield f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
            finally:
                server.should_exit = True
                self._stopping.set()
                for thread in threads[:2]:
                    thread.join()

    def _follow(self, present: Present) -> None:
        while not self._stopping.is_set():
            try:
                for update in present.follower.poll(0.1):
                    self._take(present, update)
                self.loaded, self._problem = present.caught_up, None
            except (KsketchError, KafkaException) as error:
                self._problem = str(error)
                self._stopping.wait(1)

    def _take(self, present: Present, update: Update) -> None:
        key, value, topic = update.key, update.value, update.topic
        if (window := window_in(key)) is None or window.job != self._job.name:
            return
        live = topic == self._job.live_topic
        if not live:
            self._archive.note_change(topic, window.summary, window.span[0])
        if topic in self._fold_topics:
            return
        if value is None:
            self.store.remove(key)
        elif heading := present.follower.decoded(update, _decode):
            self.store.add(heading, value, live)

    def _watch_health(self) -> None:
        """Asks Kafka only while a page is open."""
        while self._health_wanted.wait() and not self._stopping.is_set():
            self._health_wanted.clear()
            try:
                with explained(Connection.of(self._job)):
                    self._health = {key: value for key, value in self._read_health().items() if key != "inputs"}
            except KsketchError as error:
                self._health = {"problem": str(error)}
            time.sleep(_HEALTH_SECONDS)

    def _respond(self, request: Request) -> Response:
        path = request.url.path
        if not self._answers_to(request.url.hostname or ""):
            return Response("Unknown host name. Allow it with --allow-host.\n", 403, _HEADERS, "text/plain")
        if path in _PAGES:
            name, kind = _PAGES[path]
            return Response(files("ksketch.dashboard").joinpath("static", name).read_bytes(), 200, _HEADERS, kind)
        if path == "/metrics":
            return Response(generate_latest(self._registry), 200, _HEADERS, CONTENT_TYPE_LATEST)
        try:
            status, answer = 200, self._answer(path.removeprefix("/api/"), request.query_params)
        except (KsketchError, ValueError) as error:
            status, answer = 400, {"problem": str(error)}
        return Response(msgspec.json.encode(answer), status, _HEADERS, "application/json")

    def _answer(self, question: str, asked: Any) -> dict[str, Any]:
        if question == "job":
            summaries = {
                name: {"group_by": each.group_by, "window": each.window and format_duration(each.window.size)}
                for name, each in self._job.summaries.items()
            }
            return {"name": self._job.name, "topic": self._job.summary_topic, "summaries": list(summaries.items())}
        if question == "health":
            self._health_wanted.set()
            return {**self._health, "loaded": self.loaded, **({"problem": self._problem} if self._problem else {})}
        last = None if asked.get("range", "all") == "all" else parse_duration(asked["range"])
        start, end = (_edge_of_range(asked.get(edge)) for edge in ("from", "to"))
        if question == "groups":
            return self._views.groups(asked.get("summary", ""), asked.get("search", ""), last, start, end)
        return self._views.view(asked.get("summary", ""), asked.get("group", ""), last, start, end)

    def _answers_to(self, host: str) -> bool:
        """Another site could point a name of its own at this machine, and read the summaries through a browser."""
        try:
            return host in self._hosts or bool(ipaddress.ip_address(host))
        except ValueError:
            return False


def _edge_of_range(text: str | None) -> int | None:
    """No event lies outside the times that can be dated, and windows out there cannot be worked out."""
    moment = parse_time(text)
    return None if moment is None else min(max(moment, EARLIEST), LATEST)
