"""The cases of test_refusals.py. Run as a module, it caps its own process and prints what became of each."""

import gzip
import resource
import zlib

import zstandard

from harness.jobs import make_job
from ksketch.errors import BadRecordError, KsketchError
from tests.support.decoding import decoder_of

MEGABYTE = 1 << 20
WORDS = r"^(?P<w>(\w+ ?)+) (?P<n>\d+)$"
REQUEST = b'a - - [t] "GET / HTTP/1.1" 200 1'


def value(make, **options):
    return lambda: f"{len(decoder_of(**options)(make()))} events"


def text(pattern, make):
    return value(make, format="text", pattern=pattern)


def topic(pattern, name):
    return lambda: f"matches={make_job({'s': {}}, input={'topics': [pattern]}).input.matches(name)}"


def gzip_of_gigabytes():
    compressor = zlib.compressobj(9, wbits=31)
    first, again = (compressor.compress(bytes(MEGABYTE)) + compressor.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + again * 4000


def zstd_of_gigabytes():
    """After the frame's header, each block says: repeat one byte 131,072 times."""
    return zstandard.FRAME_HEADER + b"\x00\x58" + b"\x02\x00\x10 " * 40_000


CASES = {
    "words": (text(WORDS, lambda: b"a" * 60 + b"!"), "does not match"),
    "words in Unicode": (text(WORDS, lambda: "é".encode() * 3000 + b"!"), "does not match"),
    "many words": (text(WORDS, lambda: b"ab " * 100_000 + b"!"), "does not match"),
    "a quadratic search": (text(r"(?P<a>\S+)=\d", lambda: b"a" * MEGABYTE), "does not match"),
    "a look-ahead": (text(r"^(?=a)(?P<w>(a|aa)+)$", lambda: b"a" * 80 + b"!"), "took too long"),
    "a topic": (topic(r"^(\w+-?|a)+\.v1$", "a" * 249), "matches=False"),
    "a topic and a look-ahead": (topic(r"^(?!test)(a|aa)+$", "a" * 248 + "!"), "takes too long"),
    "gzip": (value(gzip_of_gigabytes), "limits.record_size"),
    "zstd": (value(zstd_of_gigabytes), "limits.record_size"),
    "JSON lines": (value(lambda: gzip.compress(b"{}\n" * 5 * MEGABYTE, 1)), "over 100,000"),
    "a million events": (
        value(lambda: b'{"e":[' + b'{"a":1},' * 10**6 + b"{}]}", events="e", limits={"events": 100_000}),
        "limits.events",
    ),
    "OTLP in JSON": (value(lambda: b'{"resourceLogs":[' + b"{}," * 5 * MEGABYTE + b"{}]}", format="otlp"), "million"),
    "OTLP in Protobuf": (value(lambda: b"\n\0" * 8 * MEGABYTE, format="otlp"), "million"),
    "combined, brackets": (text("combined", lambda: b" [" * MEGABYTE), "does not match"),
    "combined, requests": (text("combined", lambda: b'a [t] "' * 500 + b"\\a" * MEGABYTE), "does not match"),
    "combined, addresses": (text("combined", lambda: b"a, " * 1300 + REQUEST[5:]), "does not match"),
    "combined, a long agent": (text("combined", lambda: REQUEST + b' "-" "' + b"a" * 15 * MEGABYTE), "1 events"),
    "combined, lines": (text("combined", lambda: (REQUEST + b"\n") * 400_000), "over 100,000"),
    "logfmt, a long value": (text("logfmt", lambda: b'a="' + b"a" * 15 * MEGABYTE + b'"'), "1 events"),
    "logfmt, quotes": (text("logfmt", lambda: b"""a='b \\" """ * 20_000), "1 events"),
    "logfmt, pairs": (text("logfmt", lambda: b"a " * 7 * MEGABYTE), "over 100,000"),
    "syslog": (text("syslog", lambda: b'<1>1 - - - - - [a b="' + b"\\]" * MEGABYTE), "not syslog"),
    "influx, a long name": (value(lambda: b"a\\," * 100_000, format="influx"), "not Influx"),
    "influx, digits": (value(lambda: b"a b=" + b"1" * MEGABYTE + b"x", format="influx"), "not Influx"),
    "influx, lines": (value(lambda: b"a b=1\n" * 2 * MEGABYTE, format="influx"), "over 100,000"),
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
    resource.setrlimit(resource.RLIMIT_DATA, (500 * MEGABYTE, 500 * MEGABYTE))
    for name, (attempt, _) in CASES.items():
        try:
            print(f"{name}: {attempt()}", flush=True)
        except (BadRecordError, KsketchError) as error:
            print(f"{name}: {error}", flush=True)
