"""The dashboard's web server, and the thread that keeps its store up to date."""

import ipaddress
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import msgspec
import uvicorn
from confluent_kafka import KafkaException
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ksketch.dashboard.api import Api
from ksketch.dashboard.archive import Archive
from ksketch.dashboard.assets import read_assets
from ksketch.dashboard.exporter import Exporter
from ksketch.dashboard.panels import Panels
from ksketch.dashboard.store import Store
from ksketch.errors import KsketchError, MachineError
from ksketch.job import Job
from ksketch.job.output import FOLD_SIZES
from ksketch.subscriber.present import Present
from ksketch.subscriber.records import Heading, decoder
from ksketch.subscriber.revisions import Update
from ksketch.wire.summary_key import window_in

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_STORE_SHARE, _ARCHIVE_SHARE, _FIGURES_SHARE = 0.7, 0.2, 0.1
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
        self.store, self.loaded = Store(job, int(memory * _STORE_SHARE)), False
        self._archive = Archive(job, int(memory * _ARCHIVE_SHARE))
        panels = Panels(job, health)
        self._api = Api(job, self.store, self._archive, int(memory * _FIGURES_SHARE), panels, self._reading)
        self._assets = read_assets()
        self._job, self._hosts = job, {"localhost", *map(str.lower, hosts)}
        self._fold_topics = [job.fold_topic(fold) for fold in FOLD_SIZES if job.index_topic]
        self._exporter = Exporter(job, self.store, most_series)
        self._stopping = threading.Event()
        self._problem: str | None = None

    @contextmanager
    def serving(self, host: str, port: int) -> Iterator[str]:
        """Yields its URL."""
        try:
            listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            raise MachineError(f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port.") from None
        paths = [*self._assets, *self._exporter.routes, *self._api.routes]
        app = Starlette(routes=[Route(path, self._respond) for path in paths])
        server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="off", timeout_graceful_shutdown=2))
        with (
            listener,
            closing(Present(self._job, self._fold_topics, _OFFSETS_AT_START)) as present,
            closing(self._archive),
        ):
            self.store.start_from(present.starts_from, present.nothing_expired)
            tasks = [lambda: server.run([listener]), lambda: self._follow(present)]
            threads = [threading.Thread(target=task, daemon=True) for task in tasks]
            for thread in threads:
                thread.start()
            try:
                yield f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
            finally:
                server.should_exit = True
                self._stopping.set()
                for thread in threads:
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

    def _reading(self) -> tuple[bool, str | None]:
        return self.loaded, self._problem

    def _respond(self, request: Request) -> Response:
        path = request.url.path
        if not self._answers_to(request.url.hostname or ""):
            return Response("Unknown host name. Allow it with --allow-host.\n", 403, _HEADERS, "text/plain")
        if asset := self._assets.get(path):
            return Response(asset.content, 200, _HEADERS, asset.media_type)
        if path in self._exporter.routes:
            return Response(self._exporter.text(path), 200, _HEADERS, CONTENT_TYPE_LATEST)
        try:
            status, answer = 200, self._api.routes[path](request.query_params)
        except (KsketchError, ValueError) as error:
            status, answer = 400, {"problem": str(error)}
        return Response(msgspec.json.encode(answer), status, _HEADERS, "application/json")

    def _answers_to(self, host: str) -> bool:
        """Another site could point a name of its own at this machine, and read the summaries through a browser."""
        try:
            return host in self._hosts or bool(ipaddress.ip_address(host))
        except ValueError:
            return False
