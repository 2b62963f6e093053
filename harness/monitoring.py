"""Debian's Prometheus, promtool and Alertmanager, unpacked into the cache and run on loopback. Also a webhook."""

import json
import shutil
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode

from harness.neighbours import answers, cached, call, serving
from ksketch.broker.ports import HOST, free_port

_PACKAGES = {"prometheus": "prometheus", "promtool": "prometheus", "prometheus-alertmanager": "prometheus-alertmanager"}


def program(name):
    """From PATH, or else from Debian's package. Installing that would start a service, so it is only unpacked."""

    def unpack(scratch):
        if not shutil.which("apt-get"):
            raise RuntimeError(f"{name} is not on PATH. Install it (brew install prometheus), or run this on Debian.")
        download = f"apt-get download {_PACKAGES[name]}"
        # A fresh container has no list of packages yet.
        for command in (f"{download} || (apt-get update -qq && {download})", "dpkg -x *.deb made"):
            done = subprocess.run(command, shell=True, cwd=scratch, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"`{command}` failed: {done.stderr}")

    return shutil.which(name) or cached(f"debian-{_PACKAGES[name]}", unpack) / "usr" / "bin" / name


def promtool(*arguments, text=""):
    """Fails with what it printed."""
    done = subprocess.run([program("promtool"), *arguments], input=text, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


@contextmanager
def prometheus(folder, targets):
    """It scrapes each HOST:PORT twice a second. Gives a function from a query to its labels and values."""
    address, config = f"{HOST}:{free_port()}", folder / "prometheus.yml"
    scrape = {"job_name": "ksketch", "scrape_interval": "500ms", "static_configs": [{"targets": targets}]}
    config.write_text(json.dumps({"scrape_configs": [scrape]}))
    flags = [f"--config.file={config}", f"--storage.tsdb.path={folder / 'tsdb'}", f"--web.listen-address={address}"]

    def query(text):
        found = call(f"http://{address}/api/v1/query?{urlencode({'query': text})}")["data"]["result"]
        return [(each["metric"], float(each["value"][1])) for each in found]

    with serving([program("prometheus"), *flags], lambda: answers(f"http://{address}/api/v1/query?query=up")):
        yield query


@contextmanager
def alertmanager(folder, webhook_url, port=None):
    """It passes each alert, and its resolution, to the webhook at once. Gives its URL."""
    address, config = f"{HOST}:{port or free_port()}", folder / "alertmanager.yml"
    route = {"receiver": "hook", "group_by": ["..."], "group_wait": "0s", "group_interval": "200ms"}
    hook = {"name": "hook", "webhook_configs": [{"url": webhook_url, "send_resolved": True}]}
    config.write_text(json.dumps({"route": route, "receivers": [hook]}))
    flags = [f"--config.file={config}", f"--storage.path={folder / 'alertmanager'}", f"--web.listen-address={address}"]
    # With no address for its peers, it listens for none.
    command = [binary := program("prometheus-alertmanager"), *flags, "--cluster.listen-address="]
    if isinstance(binary, Path):
        # Debian's build reads its templates from /usr/share. It alone sees the unpacked folder there.
        script = 'mount --bind "$0" /usr/share && exec "$@"'
        command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, binary.parents[1] / "share", *command]
    with serving(command, lambda: answers(f"http://{address}/api/v2/status"), folder / "alertmanager.log"):
        yield f"http://{address}"


class Call(NamedTuple):
    path: str
    headers: dict
    body: object


class Webhook:
    """Notes each request, and then answers as `answer` says: a status and headers."""

    def __init__(self):
        self.calls, self.answer = [], lambda call: (200, {})
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                hook.calls.append(made := Call(self.path, dict(self.headers), json.loads(body or "null")))
                status, headers = hook.answer(made)
                self.send_response(status)
                for name, value in {**headers, "Content-Length": "0"}.items():
                    self.send_header(name, value)
                self.end_headers()

            do_GET = do_POST

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer((HOST, 0), Handler)
        # A caller that was killed is no fault of the webhook's.
        self._server.handle_error = lambda *_: None
        self.url = f"http://{HOST}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()

    def bodies(self, path):
        return [each.body for each in self.calls if each.path == path]

    def close(self):
        self._server.shutdown()
        self._server.server_close()
