"""What each operator and function gives, on the scanner's path, on the library's and in plain Python."""

import pytest

from tests.support.expressions import MISSING, UNUSABLE, compiled_values, job_with, plain_values

EVENT = {
    "n": 7,
    "half": 0.5,
    "start_ns": 1_767_607_200_000_000_001,
    "end_ns": "1767607200012500001",
    "status": 503,
    "price": "12.50",
    "word": "Fast",
    "class": 5,
    "odd-name": 1,
    "null": None,
    "user": {"id": 9},
    "hops": [{"host": "a"}, {"host": "b"}],
    "log": '{"level": "warn", "http": {"path": "/x/1"}, "odd key": [1, 2]}\n',
}

ANSWERS = {
    "(end_ns - start_ns) / 1e6": 12.5,
    "start_ns + 1": 1_767_607_200_000_000_002,
    "start_ns * 1000 / 1000": 1_767_607_200_000_000_001,
    "2 ** 64 + n": 2**64 + 7,
    "status // 100": 5,
    "-n // 2": -4,
    "-n % 3": 2,
    "n % half": 0,
    "2 ** -1": 0.5,
    "price * 2": 25,
    "1_000 + .5": 1000.5,
    "n / 0": UNUSABLE,
    "word + 1": UNUSABLE,
    "word * n": UNUSABLE,
    "9 ** 9 ** 9 ** 9": UNUSABLE,
    "1e308 * 10": UNUSABLE,
    "(-8) ** half": UNUSABLE,
    "absent + 1": MISSING,
    "word * absent": MISSING,
    "word + '-' + n": "Fast-7",
    "500 <= status < 600": True,
    "price > 9": True,
    "price < end_ns": True,
    "word > 'Apple'": True,
    "word > 1": UNUSABLE,
    "price == 12.5": True,
    "price == '12.5'": False,
    "status == '503'": True,
    "status == '503.0'": False,
    "(n > 1) == 1": False,
    "word != 503": True,
    "absent != 'x'": MISSING,
    "status in [500, 503]": True,
    f"status in {list(range(450, 550))}": True,
    f"price not in {[*range(50), 12.5]}": False,
    "n in (status, 3 + 4)": True,
    "'as' in word": True,
    "'id' in json('{\"id\": 1}')": True,
    "2 in json(log)['odd key']": True,
    "absent is None and field('null') == null and n is not None": True,
    "absent > 1 or n > 1": True,
    "absent > 1 and n < 1": False,
    "absent > 1 and n > 1": MISSING,
    "not absent": MISSING,
    "'' or word": "Fast",
    "'big' if n > 5 else 1 / 0": "big",
    "1 if absent else 2": MISSING,
    "coalesce(absent, number(word), n)": 7,
    "coalesce(absent, number(word))": UNUSABLE,
    "class + field('odd-name') + user.id + user['id']": 24,
    "hops[-1].host + '.' + hops[0].host": "b.a",
    "hops[2].host": MISSING,
    "$topic + ':' + $offset": "in:0",
    "json(log).level": "warn",
    "route(json(log).http.path)": "/x/{id}",
    "json(log)['odd key'][-1]": 2,
    "json(log).absent": MISSING,
    "json(word).level": UNUSABLE,
    f"json('{'[' * 101}{']' * 101}')": UNUSABLE,
    "duration_ms('12ms')": 12,
    "duration_ms('1.1s')": 1100,
    "duration_ms('250µs')": 0.25,
    "duration_ms('1h2m3.5s')": 3_723_500,
    "duration_ms('-5 min')": -300_000,
    "duration_ms('PT1M0.25S')": 60_250,
    "duration_ms('00:00:01.5000000')": 1500,
    "duration_ms(0)": 0,
    "duration_ms(12)": UNUSABLE,
    "duration_ms('3 foo')": UNUSABLE,
    "route('/users/42?x=1')": "/users/{id}",
    "route('https://shop.example/v2/orders/123e4567-e89b-12d3-a456-426614174000/items#top')": "/v2/orders/{id}/items",
    "route('/c/01ARZ3NDEKTSV4RRFFQ69G5FAV/oauth2-authorization-callback/')": "/c/{id}/oauth2-authorization-callback/",
    "route('http://host?x=/1')": "/",
    r"extract('user=ann id=42', '\bid=(\d+)')": "42",
    r"extract('köln 5', '\pL+')": "köln",
    "extract(word, 'x(y)?')": MISSING,
    f"extract('{'a' * 60}!', '^(?:\\w+ ?)+$')": MISSING,
    "lower('ÉA')": "éa",
    "word.lower().startswith('fa') and endswith(status, 3)": True,
    r"trim(' a b\t\n')": "a b",
    r"normalize('e\u0301')": "é",
    "normalize('ﬁ', 'NFKC')": "fi",
    "text(n) + text(n > 1) + half": "7true0.5",
    "number(price)": 12.5,
    "abs(-n) + round(2.567, 2) + len(word)": 13.57,
    "time('2026-01-05T10:00:01Z') - time(start_ns)": 1000,
    "time('05.01.2026', '%d.%m.%Y')": 1_767_571_200_000,
    "time(word)": UNUSABLE,
}


def each_way(job, event):
    (by_scanner,), (by_library,) = compiled_values(job, [event]), compiled_values(job, [event], scan=False)
    assert repr(by_scanner) == repr(by_library) == repr(plain_values(job, [event])[0])
    return by_scanner


@pytest.mark.parametrize("expression", ANSWERS, ids=lambda expression: expression[:40])
def test_an_expression(expression):
    assert repr(each_way(job_with({"x": expression}), EVENT)["x"]) == repr(ANSWERS[expression])


def test_fields_use_each_other_in_any_order_and_hide_those_of_the_event():
    fields = {"next": "n + 1", "n": "n * 10", "level": "log.level", "log": "json(log)", "user.id": "user.id + next"}
    values = each_way(job_with(fields), EVENT | {"log": '{"level": "warn"}'})
    assert values == {"next": 71, "n": 70, "level": "warn", "log": {"level": "warn"}, "user.id": 80}


def test_fields_that_double_each_other_take_bounded_time_and_room():
    fields = {"t0": "word", "n0": "n"}
    for index in range(1, 31):
        fields |= {f"t{index}": f"text(t{index - 1}) + t{index - 1}", f"n{index}": f"n{index - 1} * n{index - 1}"}
    job = job_with({"t": "len(t10)", "n": "n"})
    job = job.model_copy(update={"input": job_with(fields | {"t": "len(t30)", "n": "n"}).input})
    assert compiled_values(job, [EVENT]) == [{"t": UNUSABLE, "n": 7}]
    assert plain_values(job, [EVENT])[0]["n30"] == UNUSABLE


def test_time_reads_as_the_timestamp_does():
    timestamp = {"field": "start", "format": "%d.%m.%Y %H:%M", "zone": "Europe/Berlin"}
    job = job_with({"at": "time(start)", "took": "time(end) - at"}, timestamp=timestamp)
    event = {"start": "05.01.2026 11:00", "end": "2026-01-05 11:02"}
    assert each_way(job, event) == {"at": 1_767_607_200_000, "took": 120_000}
