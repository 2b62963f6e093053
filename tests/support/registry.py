"""A stand-in for Schema Registry: the part of its HTTP API that confluent-kafka's serialisers and ksketch use."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class StandInRegistry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.schemas, self.subjects = [], {}
        self.failing_with = None
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def answer(self, steps, body):
        match steps:
            case ["schemas", "ids", number] if 0 < int(number) <= len(self.schemas):
                return self.schemas[int(number) - 1]
            case ["subjects", subject, "versions", version]:
                return self.version(subject, self.subjects[subject][int(version) - 1])
            case ["subjects", subject, *_] if body:
                schema = {key: body[key] for key in ("schema", "schemaType", "references") if key in body}
                if schema not in self.schemas:
                    self.schemas.append(schema)
                if schema not in self.subjects.setdefault(subject, []):
                    self.subjects[subject].append(schema)
                return self.version(subject, schema)

    def version(self, subject, schema):
        number = self.subjects[subject].index(schema) + 1
        return {"subject": subject, "version": number, "id": self.schemas.index(schema) + 1, **schema}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        found = self.server.answer(list(map(unquote, urlsplit(self.path).path.split("/")[1:])), body)
        status = self.server.failing_with or (200 if found else 404)
        reply = json.dumps(found if status == 200 else {"error_code": status * 100 + 3, "message": "no"}).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_POST = do_GET

    def log_message(self, *_):
        pass
