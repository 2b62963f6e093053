"""One request to a receiver. Its URL and headers are secrets, so no error's own text is passed on."""

import base64
import http.client
import ssl
import urllib.error
import urllib.request
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from ksketch.alerts.messages import for_alertmanager, for_slack
from ksketch.job.alerts import Receiver
from ksketch.wire.alerts import Event, encode

_ALERTS_PATH = "/api/v2/alerts"
_ABOUT_THE_BODY = (400, 413, 422)


class Failure(NamedTuple):
    problem: str
    is_refusal: bool = False
    """Of this very message. The next may well be taken."""
    retry_after: int = 0
    """In seconds."""


def _opener() -> urllib.request.OpenerDirector:
    """It has no handler for redirects, which would take the headers to a host that the job file does not name."""
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.ProxyHandler())
    opener.add_handler(urllib.request.UnknownHandler())
    opener.add_handler(urllib.request.HTTPHandler())
    opener.add_handler(urllib.request.HTTPSHandler())
    return opener


def send(receiver: Receiver, events: list[Event], now: int) -> Failure | None:
    """Only Alertmanager takes more than one event at a time."""
    try:
        with _opener().open(_request(receiver, events, now), timeout=receiver.timeout / 1000) as response:
            status, wait = response.status, response.headers.get("Retry-After", "")[:6]
    except (OSError, http.client.HTTPException, ValueError) as error:
        return Failure(_cause(error.reason if isinstance(error, urllib.error.URLError) else error))
    if 200 <= status < 300:
        return None
    if status < 400:
        return Failure(f"it answers {status}, and redirects are not followed. Give the final URL")
    return Failure(f"it answers {status}", status in _ABOUT_THE_BODY, int(wait) if wait.isdecimal() else 0)


def _request(receiver: Receiver, events: list[Event], now: int) -> urllib.request.Request:
    url = urlsplit(receiver.url.get_secret_value())
    headers = {"Content-Type": "application/json", "User-Agent": "ksketch"}
    if url.username is not None:
        login = f"{unquote(url.username)}:{unquote(url.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        url = url._replace(netloc=url.netloc.rpartition("@")[2])
    body: object
    if receiver.type == "alertmanager":
        url = url._replace(path=url.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH)
        body = [for_alertmanager(event, now) for event in events]
    else:
        headers["Idempotency-Key"] = events[0].id
        body = for_slack(events[0]) if receiver.type == "slack" else events[0]
    headers |= {name: value.get_secret_value() for name, value in receiver.headers.items()}
    return urllib.request.Request(url.geturl(), encode(body), headers)


def _cause(error: object) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return "its certificate is not trusted, or is for another name. SSL_CERT_FILE can name your own authority"
    if isinstance(error, ssl.SSLError):
        return "TLS failed"
    if isinstance(error, TimeoutError):
        return "it does not answer in time"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return "there is no answer in HTTP"
