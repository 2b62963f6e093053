"""Fetches schemas from a registry: by Confluent's API, or by Apicurio's own for the ids that only it has.

Messages never repeat the URL or the client's errors, which can hold a password.
"""

import re
from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple
from urllib.parse import quote
from uuid import UUID

import confluent_kafka
from confluent_kafka.schema_registry import SchemaRegistryClient

from ksketch.decoding.framing import IdKind, SchemaId
from ksketch.errors import AccessError, BadRecordError, JobFileError, MachineError, UnavailableError

_ACCEPT = "application/vnd.schemaregistry.v1+json, application/json, */*"
_NO_SUCH_SCHEMA = (40401, 40402, 40403)
_NO_SUCH_ARTIFACT = ("ArtifactNotFoundException", "ContentNotFoundException", "VersionNotFoundException")
_APICURIO_URL = re.compile(r"/apis/(ccompat|registry)/v\d+/*$")
_CONTEXT = re.compile(r":\.[^:]*:")


class Schema(NamedTuple):
    text: str
    references: tuple[tuple[str, str], ...] = ()
    """The name and text of every schema that this one needs, each after those that it needs."""


class NotFoundError(Exception):
    """A 404. It is `certain` if it has a registry's own code. Any other may be from a proxy or a wrong URL."""

    def __init__(self, certain: bool, what: str = "") -> None:
        self.certain, self.what = certain, what


class Http:
    """confluent-kafka's client supplies TLS, proxies and credentials. Its public calls know only Confluent's API."""

    def __init__(self, settings: dict[str, Any]) -> None:
        try:
            self._client = SchemaRegistryClient({"timeout": 5, "max.retries": 0, **settings})
        except (ValueError, TypeError, OSError) as error:
            detail = f" {error}." if str(error).startswith("Unrecognized properties") else ""
            raise JobFileError(f"The settings under input.registry are not valid.{detail} Correct them.") from None
        self.urls = [url.strip().rstrip("/") for url in settings["url"].split(",")]
        self._has_token = "bearer.auth.credentials.source" in settings
        self._send, self._add_token = _private_calls(self._client)

    def get(self, urls: list[str], path: str, query: dict[str, Any] | None = None) -> Any:
        """The response of the first server that works."""
        problem = "has no URL"
        for url in urls:
            try:
                headers = {"Accept": _ACCEPT}
                if self._has_token:
                    self._add_token(headers=headers)
                response = self._send(base_url=url, url=path, method="GET", headers=headers, query=query)
            # The client's HTTP library differs between its versions, and so do the exceptions.
            except Exception as error:
                problem = f"fails ({type(error).__name__})"
                continue
            if response.status_code == 200:
                return response
            if response.status_code == 404:
                raise NotFoundError(_is_from_a_registry(response))
            if response.status_code in (401, 403):
                raise AccessError(
                    "Schema Registry refused the credentials. Check basic.auth.user.info under input.registry."
                )
            problem = f"answered {response.status_code}"
        raise UnavailableError(f"Schema Registry {problem}: see input.registry")


def _private_calls(client: Any) -> tuple[Callable[..., Any], Callable[..., None]]:
    """Checked at once. If they changed, each request would fail, and that would pass for an outage."""
    try:
        send, add_token = client._rest_client.send_http_request, client._rest_client.handle_bearer_auth
        signature(send).bind(base_url="", url="", method="", headers={}, query={})
        signature(add_token).bind(headers={})
    except (AttributeError, TypeError):
        raise MachineError(
            f"ksketch cannot reach a registry through confluent-kafka {confluent_kafka.__version__}. "
            "Upgrade ksketch, or install the version of confluent-kafka that its constraints.txt names."
        ) from None
    return send, add_token


def _is_from_a_registry(response: Any) -> bool:
    try:
        body = response.json()
        return body.get("error_code") in _NO_SUCH_SCHEMA or body.get("name") in _NO_SUCH_ARTIFACT
    except (ValueError, AttributeError):
        return False


class ConfluentApi:
    def __init__(self, http: Http, schema_type: str) -> None:
        self._http, self._type = http, schema_type
        self._form = {"format": "serialized"} if schema_type == "PROTOBUF" else {}

    def schema(self, wanted: SchemaId, subject: str) -> Schema:
        if wanted.kind is IdKind.GUID:
            found = self._get(f"schemas/guids/{UUID(int=wanted.number)}")
        else:
            path = f"schemas/ids/{wanted.number}"
            try:
                # Each context numbers its own schemas. The subject tells the registry which context is meant.
                found = self._get(path, subject=subject)
            except (NotFoundError, AccessError) as error:
                # After a proxy's passing 404, asking so could find another context's schema.
                if isinstance(error, NotFoundError) and not error.certain:
                    raise
                found = self._get(path)
        if (given := found.get("schemaType") or "AVRO") != self._type:
            raise BadRecordError(f"{described(wanted)} is {given}: see input.format")
        return _with_references(found["schema"], _in_context(found, found.get("subject")), self._referenced)

    def has_schemas(self) -> bool:
        subjects = self._http.get(self._http.urls, "subjects", {"limit": 1, "deleted": True}).json()
        if not isinstance(subjects, list):
            raise TypeError
        return bool(subjects)

    def fetch_any_by_id(self) -> None:
        for subject in self._http.get(self._http.urls, "subjects", {"limit": 1}).json()[:1]:
            latest = self._get(f"subjects/{quote(subject, safe='')}/versions/latest")
            self._get(f"schemas/ids/{latest['id']}", subject=subject)

    def _referenced(self, reference: Any) -> tuple[str, list[Any]]:
        subject = reference["subject"]
        found = self._get(f"subjects/{quote(subject, safe='')}/versions/{reference['version']}", deleted=True)
        return found["schema"], _in_context(found, found.get("subject") or subject)

    def _get(self, path: str, **query: Any) -> Any:
        return self._http.get(self._http.urls, path, self._form | query).json()


def _in_context(schema: Any, subject: str | None) -> list[Any]:
    """A schema's references. One that names no context is in the context of the schema's own subject."""
    context = found[0] if (found := _CONTEXT.match(subject or "")) else ""
    return [
        each if _CONTEXT.match(each["subject"]) else each | {"subject": context + each["subject"]}
        for each in schema.get("references") or ()
    ]


class ApicurioApi:
    """Version 2 of its API, which Apicurio Registry 3 also serves."""

    def __init__(self, http: Http) -> None:
        self._http = http
        matches = [found for url in http.urls if (found := _APICURIO_URL.search(url))]
        self.urls = [found.string[: found.start()] + "/apis/registry/v2" for found in matches]
        self.is_the_only_api = any(found[1] == "registry" for found in matches)

    def schema(self, wanted: SchemaId, subject: str) -> Schema:
        path = f"ids/{'globalIds' if wanted.kind is IdKind.GLOBAL else 'contentIds'}/{wanted.number}"
        return _with_references(*self._artifact(path), self._referenced)

    def has_schemas(self) -> bool:
        return bool(self._search()["count"])

    def fetch_any_by_id(self) -> None:
        for artifact in self._search()["artifacts"]:
            meta = self._http.get(self.urls, f"{_artifact_path(artifact.get('groupId'), artifact['id'])}/meta").json()
            self._http.get(self.urls, f"ids/globalIds/{meta['globalId']}")

    def _search(self) -> Any:
        return self._http.get(self.urls, "search/artifacts", {"limit": 1}).json()

    def _referenced(self, reference: Any) -> tuple[str, list[Any]]:
        artifact = _artifact_path(reference.get("groupId"), reference["artifactId"])
        return self._artifact(f"{artifact}/versions/{quote(reference.get('version') or 'latest', safe='')}")

    def _artifact(self, path: str) -> tuple[str, list[Any]]:
        text = self._http.get(self.urls, path).text
        return text, self._http.get(self.urls, f"{path}/references").json()


def _artifact_path(group: str | None, artifact: str) -> str:
    return f"groups/{quote(group or 'default', safe='')}/artifacts/{quote(artifact, safe='')}"


def _with_references(text: str, references: list[Any], fetch: Callable[[Any], tuple[str, list[Any]]]) -> Schema:
    texts: dict[str, str] = {}
    asked: set[str] = set()

    def add(reference: Any) -> None:
        if (name := reference["name"]) not in asked:
            asked.add(name)
            try:
                inner_text, inner_references = fetch(reference)
            except NotFoundError as error:
                raise NotFoundError(error.certain, f"the referenced schema {name}") from None
            for inner in inner_references:
                add(inner)
            texts[name] = inner_text

    for reference in references:
        add(reference)
    return Schema(text, tuple(texts.items()))


def described(wanted: SchemaId) -> str:
    return f"the schema id {UUID(int=wanted.number) if wanted.kind is IdKind.GUID else wanted.number}"
