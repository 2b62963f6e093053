"""The access log of Apache and nginx, in its common and combined forms."""

import re
from typing import Any

from ksketch.core.values import typed
from ksketch.decoding.formats import MOST_IN_A_VALUE, too_many
from ksketch.errors import BadRecordError

# Repeats are possessive or counted, so the time is linear.
_QUOTED = r'(?:[^"\\]++|\\.)*+'
_match_line = re.compile(
    r"(?P<client>.{1,4000}?) \[(?P<time>[^\]]{1,100}+)\] "
    rf'"(?:(?P<method>[A-Z]++) (?P<path>[^ ?"]++)(?:\?(?P<query>[^ "]*+))?(?: (?P<protocol>[^ "]++))?|{_QUOTED})" '
    rf'(?P<status>\d{{3}}) (?P<bytes>\d++|-)(?: "(?P<referrer>{_QUOTED})" "(?P<agent>{_QUOTED})")?'
).match
_match_plain_client = re.compile(r"(?P<addresses>\S++) \S++ (?P<user>\S++)").fullmatch
# Nobody logs the ident, so its dash shows where the addresses end and a name with spaces begins.
_match_other_client = re.compile(
    r"(?:(?P<host>\S++) )??(?P<addresses>[^\s,]++(?:, ?[^\s,]++)*+) - (?!- )(?P<user>.+)"
).fullmatch


def decode_access_log(text: str) -> dict[str, Any] | list[dict[str, Any]]:
    """A value may hold several lines. Those after the first that are something else, such as a trace, are skipped."""
    if (first := _event(text)) is None:
        raise BadRecordError("the text does not match input.pattern")
    if "\n" not in text:
        return first
    if text.count("\n") >= MOST_IN_A_VALUE:
        raise too_many("lines")
    return [first, *filter(None, map(_event, text.split("\n")[1:]))]


def _event(line: str) -> dict[str, Any] | None:
    if (match := _match_line(line)) is None:
        return None
    fields = match.groupdict()
    opening = fields.pop("client")
    if (client := _match_plain_client(opening) or _match_other_client(opening)) is None:
        return None
    addresses, host = client["addresses"], client.groupdict().get("host")
    if host and addresses.startswith("("):
        # Apache's usual form for a proxy: the peer, and in brackets whom it forwards for.
        addresses, host = host if addresses == "(-)" else addresses.strip("()"), None
    elif "," in addresses:
        addresses = addresses.strip('"')
    ip, forwarded, _ = addresses.partition(",")
    fields = {"ip": ip, "user": client["user"], **fields}
    if forwarded:
        fields["forwarded_for"] = addresses
    if host:
        fields["host"] = host
    return {name: None if text is None or text == "-" else typed(text) for name, text in fields.items()}
