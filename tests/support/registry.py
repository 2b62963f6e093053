"""Schema registries for tests: the real one that a run shares, and a stand-in for what that one cannot do."""

import json
import os
import threading
from functools import cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit
from uuid import UUID, uuid4

from harness.neighbours import apicurio, call
from ksketch.broker import JavaUnavailable
from tests.support.broker import SharedBroker


class SharedRegistry(SharedBroker):
    """One Apicurio Registry, started when a test first asks for it. The answer has `url`, `skip` or `fail`."""

    @cached_property
    def _answer(self):
        try:
            return {"url": os.environ.get("KSKETCH_TEST_REGISTRY") or self._cleanup.enter_context(apicurio())}
        except JavaUnavailable as error:
            return {"skip": f"No schema registry: {error}"}
        except Exception as error:
            return {"fail": f"The tests' schema registry did not start: {error}"}


def register(url, schema, references=(), subject=None):
    """A schema given as text is Protobuf. Gives its id, and what another schema needs to refer to it."""
    subject = subject or f"subject-{uuid4().hex}"
    body = {"schema": schema, "schemaType": "PROTOBUF"} if isinstance(schema, str) else {"schema": json.dumps(schema)}
    found = call(f"{url}/subjects/{quote(subject, safe='')}/versions", body | {"references": list(references)})
    return found["id"], {"subject": subject, "version": 1}


class StandInRegistry(ThreadingHTTPServer):
    """Part of Confluent's API, with outages, contexts, GUIDs, and descriptors in base64."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.contexts, self.subjects, self.guids = {"": []}, {}, []
        self.requests, self.authorization = [], None
        self.failing_with = None
        self.plain_404 = lambda path: False
        """Whether a proxy in front answers this request with its own page."""
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def answer(self, steps, query, body):
        match steps:
            case ["subjects"]:
                return list(self.subjects)
            case ["schemas", "guids", guid]:
                return self.guids[UUID(guid).int - 1]
            case ["schemas", "ids", number]:
                subject = self.qualified(query.get("subject", [""])[0])
                return self.contexts[_context(subject)][int(number) - 1]
            case ["subjects", subject, "versions", version]:
                subject = self.qualified(subject)
                return self.version(subject, self.subjects[subject][-1 if version == "latest" else int(version) - 1])
            case ["subjects", subject, *_] if body:
                schema = {key: body[key] for key in ("schema", "schemaType", "references") if key in body}
                lists = self.contexts.setdefault(_context(subject), []), self.subjects.setdefault(subject, [])
                for known in (*lists, self.guids):
                    known += [] if schema in known else [schema]
                return self.version(subject, schema)
        raise LookupError

    def qualified(self, subject):
        """As in Confluent's registry, a subject that the default context lacks is looked for in the others."""
        others = [known for known in self.subjects if known.rpartition(":")[2] == subject]
        return others[0] if others and subject not in self.subjects else subject

    def version(self, subject, schema):
        return schema | {
            "subject": subject,
            "version": self.subjects[subject].index(schema) + 1,
            "id": self.contexts[_context(subject)].index(schema) + 1,
            "guid": str(UUID(int=self.guids.index(schema) + 1)),
        }


def _context(subject):
    return subject.rpartition(":")[0]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        address = urlsplit(self.path)
        self.server.requests.append(address.path)
        self.server.authorization = self.headers.get("Authorization")
        try:
            found = self.server.answer(list(map(unquote, address.path.split("/")[1:])), parse_qs(address.query), body)
        except LookupError:
            found = None
        status = self.server.failing_with or (404 if found is None else 200)
        reply = json.dumps(found if status == 200 else {"error_code": status * 100 + 3, "message": "no"}).encode()
        if self.server.plain_404(address.path):
            status, reply = 404, b"<h1>Not Found</h1>"
        self.send_response(status)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_POST = do_GET

    def log_message(self, *_):
        pass
