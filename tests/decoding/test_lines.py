"""Access logs, logfmt, syslog and Influx line protocol."""

import pytest

from harness.jobs import make_job, run_locally
from ksketch.errors import BadRecordError, JobFileError
from ksketch.job.input_formats import FORMATS
from tests.support.decoding import decoder_of
from tests.support.otlp import ENCODINGS, TEN, logs_request

combined, logfmt, syslog = (decoder_of(format="text", pattern=name) for name in ("combined", "logfmt", "syslog"))
influx = decoder_of(format="influx")
REQUEST = b' [05/Jan/2026:11:00:00 +0100] "GET /a HTTP/1.1" 200 12 "-" "curl"'


@pytest.mark.parametrize(
    ("client", "fields"),
    [
        (b"203.0.113.9 - -", {}),
        (b"203.0.113.9 ident ann", {"user": "ann"}),
        (b"203.0.113.9 - Ann B. Lee", {"user": "Ann B. Lee"}),
        (b"shop.example:8443 203.0.113.9 - -", {"host": "shop.example:8443"}),
        (b"10.0.0.1 203.0.113.9 - ann", {"host": "10.0.0.1", "user": "ann"}),
        (b"203.0.113.9,10.0.0.1 - -", {"forwarded_for": "203.0.113.9,10.0.0.1"}),
        (
            b"shop.example 203.0.113.9, 2001:db8::1, unknown - Ann Lee",
            {"host": "shop.example", "forwarded_for": "203.0.113.9, 2001:db8::1, unknown", "user": "Ann Lee"},
        ),
        (b'"203.0.113.9, 10.0.0.1" - -', {"forwarded_for": "203.0.113.9, 10.0.0.1"}),
        (b"10.0.0.2 (203.0.113.9, 10.0.0.1) - -", {"forwarded_for": "203.0.113.9, 10.0.0.1"}),
        (b"203.0.113.9 (-) - -", {}),
        (b"shop.example - - -", {"host": "shop.example", "ip": None}),
    ],
)
def test_who_asked_in_an_access_log(client, fields):
    request = {"time": "05/Jan/2026:11:00:00 +0100", "method": "GET", "path": "/a", "query": None}
    answer = {"protocol": "HTTP/1.1", "status": 200, "bytes": 12, "referrer": None, "agent": "curl"}
    assert combined(client + REQUEST) == [{"ip": "203.0.113.9", "user": None} | request | answer | fields]


def test_each_request_of_a_value_counts():
    value = b"a - -" + REQUEST + b"\r\nb - -" + REQUEST + b"\n\tat Main.java:7\n"
    assert [event["ip"] for event in combined(value)] == ["a", "b"]


@pytest.mark.parametrize(
    ("line", "event"),
    [
        (b"a= b=2", {"a": "", "b": 2}),
        (b'a="" b="x \\"y\\" c=3"', {"a": "", "b": 'x "y" c=3'}),
        (b"a='x y=1' b='it\\'s' c=''", {"a": "x y=1", "b": "it's", "c": ""}),
        (b"a='90s b=it's c=x'", {"a": "'90s", "b": "it's", "c": "x'"}),
        (rb'a="\u001b[0m \u00e9 \ud83d\ude00 \xc3\xa9\xff"', {"a": "\x1b[0m é 😀 é\\xff"}),
        (rb'a="C:\Windows\\x\t"', {"a": "C:\\Windows\\x\t"}),
        (b'"two words"=1 url=/a?b=c&d=e', {"two words": 1, "url": "/a?b=c&d=e"}),
        (b'a=1, b="x", c=2.5', {"a": 1, "b": "x", "c": 2.5}),
        (b"a=1, b=x,y c=2", {"a": "1,", "b": "x,y", "c": 2}),
        (b'a=1\tb="cut', {"a": 1, "b": '"cut'}),
    ],
)
def test_logfmt(line, event):
    assert logfmt(line) == [event]


BSD, ISO = "Jan  5 10:00:00", "2026-01-05T11:00:00.25+01:00"


@pytest.mark.parametrize(
    ("line", "fields"),
    [
        (f"<38>{BSD} web1 sshd[41]: a: b", {"facility": "auth", "severity": "info", "pid": 41, "message": "a: b"}),
        (f"27 <0>{BSD} sshd:hi", {"facility": "kern", "severity": "emerg", "host": None}),
        (f"<191>{BSD} sshd[7]: hi\0", {"facility": "local7", "severity": "debug", "host": None, "pid": 7}),
        (f"{BSD} web1 sshd: hi", {}),
        (f"{BSD} 2001:db8::1 postfix/smtpd[x] hi", {"host": "2001:db8::1", "app": "postfix/smtpd", "pid": "x"}),
        (f"{BSD} web1 -- MARK --", {"app": None, "message": "-- MARK --"}),
        (f"{ISO} web1 sshd: 12\n\tmore", {"time": ISO, "message": "12\n\tmore"}),
        (f"<11>1 {ISO} web1 sshd - - - hi", {"time": ISO, "facility": "user", "severity": "err", "msgid": None}),
        (
            '<11>1 - - sshd 9 ID7 [a@1 x="1" y="\\]\\"\\\\ \\n"][b] \ufeffhi',
            {"time": None, "host": None, "facility": "user", "severity": "err", "pid": 9, "msgid": "ID7"}
            | {"data": {"a@1": {"x": "1", "y": ']"\\ \\n'}, "b": {}}},
        ),
    ],
)
def test_syslog(line, fields):
    assert syslog(line.encode()) == [
        {"time": BSD, "host": "web1", "app": "sshd", "pid": None, "message": "hi"} | fields
    ]


@pytest.mark.parametrize("time", ["Jan  5 2019 10:00:00", "Jan  5 10:00:00 2019"])
def test_syslog_with_a_year(time):
    job = make_job(
        {"s": {"window": "1m", "group_by": "host"}}, input={"format": "text", "pattern": "syslog", "timestamp": "time"}
    )
    (summary,), _, _ = run_locally(job, [f"{time} web1 sshd: hi".encode()])
    assert (summary["window"]["start"], summary["group"]) == ("2019-01-05T10:00:00Z", {"host": "web1"})


def test_syslog_is_dated_in_a_recent_year():
    job = make_job({"s": {"window": "1m"}}, input={"format": "text", "pattern": "syslog", "timestamp": "time"})
    (summary,), _, _ = run_locally(job, [f"{BSD} web1 sshd: hi".encode()])
    assert summary["window"]["start"].endswith("-01-05T10:00:00Z") and summary["window"]["start"] > "2025"


def test_a_pattern_given_as_the_format_is_put_right():
    with pytest.raises(JobFileError, match="write 'format: text' and 'pattern: syslog'"):
        decoder_of(format="syslog")


def test_influx():
    value = (
        b"# a comment\n"
        rb'disk\ io,mount=C:\d,a\=b=x\,y\ z,n=7 n=-3i,u=4u,f=1e3,g=.5,ok=T,no=false,s="a \"b\" \\ c,d=1",time=2 -5'
        b'\r\n\nmem note="two\nlines",empty=""\n'
    )
    tags = {"mount": "C:\\d", "a=b": "x,y z", "n": "7"}
    fields = {"fields.n": -3, "u": 4, "f": 1000, "g": 0.5, "ok": True, "no": False, "s": 'a "b" \\ c,d=1'}
    assert influx(value) == [
        {"measurement": "disk io", "time": -5, "fields.time": 2} | tags | fields,
        {"measurement": "mem", "time": None, "note": "two\nlines", "empty": ""},
    ]


def test_influx_points_have_their_own_time_at_any_precision():
    job = make_job({"s": {"window": "1m"}}, input={"format": "influx"})
    lines = b"\n".join(b"cpu load=1 %d" % (TEN // 1000**power) for power in range(4))
    (dated, undated), _, _ = run_locally(job, [lines, b"cpu load=1"])
    assert (dated["window"]["start"], dated["count"], undated["count"]) == ("2026-01-05T10:00:00Z", 4, 1)


@pytest.mark.parametrize(
    ("decode", "line"),
    [
        *((influx, line) for line in (b"cpu", b"cpu,a=b", b"cpu a=b", b"cpu a=1,", b"cpu a=1 b=2", b"cpu a=tru")),
        *((influx, line) for line in (b"cpu a=1.5i", b'cpu a="cut', b"cpu,a= b=1", b"cpu a=1 5 6", b"cpu a=1\nx")),
        *((syslog, line.encode()) for line in (f"<192>{BSD} a b: c", "<1>hello", f'<1>1 {ISO} a b c d [x y="1"')),
        *((syslog, line.encode()) for line in (f"{ISO} INFO main: started", f"{ISO} stdout F hi", f"{BSD} WARN x")),
        (combined, f"{BSD} web1 nginx: 203.0.113.9 - -".encode() + REQUEST),
    ],
)
def test_what_is_only_alike_is_refused(decode, line):
    with pytest.raises(BadRecordError):
        decode(line)


SAMPLES = {
    "otlp": [encode(logs_request({"timestamp": TEN, "body": "a=1"})) for encode in ENCODINGS.values()],
    "json": [b'{"resource": "a b=1"}', b'[{"a": 1}]', b'"{\\"a\\": 1}"', b'{"a": 1}\n{"a": 2}'],
    "influx": [b'cpu,host=a state="ok",load=0.5 1767607200000000000', b"cpu load=1"],
    "combined": [b"203.0.113.9 - -" + REQUEST.replace(b"/a", b"/a?b=1")],
    "syslog": [f"{BSD} web1 app: a=1 b=2 c=3 d=4 e=5".encode(), f"{BSD} web1 nginx: a - -".encode() + REQUEST],
    "logfmt": [b"level=info took=1", b"a=1", f"{ISO} level=info msg=x:".encode(), b"done a=1 b=2"],
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_the_first_format_that_reads_a_value_is_its_own(kind):
    def readers(value):
        for name, format in FORMATS.items():
            for guess in format.guesses(None):
                try:
                    decoder_of(format=name, **guess)(value)
                    yield guess.get("pattern", name)
                except BadRecordError:
                    pass

    assert [next(readers(value)) for value in SAMPLES[kind]] == [kind] * len(SAMPLES[kind])
