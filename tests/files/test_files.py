"""Data files as people save them give the clean file's events, or a message that names the cause."""

import gzip
import json

import pytest

from harness.jobs import make_job
from ksketch.errors import KsketchError
from ksketch.files.reader import read_payloads

EVENTS = [{"city": "Köln", "price": 1234.5, "zip": "01067"}, {"city": "a, b", "price": 3, "zip": None}]
CSV = 'city,price,zip\nKöln,1234.5,01067\n"a, b",3,\n'
LINES = "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in EVENTS)
TEXTS = {
    "lines": LINES,
    "blank lines": "\n" + LINES.replace("\n", "\n \n"),
    "array": json.dumps(EVENTS),
    "pretty array": json.dumps(EVENTS, indent=1),
    "pretty objects": "\n".join(json.dumps(event, indent=1) for event in EVENTS),
    "csv": CSV,
    "decimal commas": "city;price;zip\nKöln;1.234,50;01067\na, b;3;\n",
    "thousands": CSV.replace("1234.5", '"1,234.50"'),
    "tabs": "city\tprice\tzip\nKöln\t1234.5\t01067\na, b\t3\t\n",
    "title": "Prices, by city\n\n" + CSV,
    "padded title": "Prices,,\n,,\n" + CSV + ",,\n",
    "stated separator": "sep=|\ncity|price|zip\nKöln|1234.5|01067\na, b|3|\n",
    "capitals": CSV.replace("price", "PRICE"),
    "spaces": CSV.replace(",p", ", p").replace(",1", ", 1"),
}


def read(tmp_path, data, **csv):
    (tmp_path / "data").write_bytes(data)
    job = make_job({"s": {"metrics": {"m": {"type": "stats", "field": "price"}}}}, input={"csv": csv})
    return list(map(json.loads, read_payloads(str(tmp_path / "data"), job.input, job.paths())))


@pytest.mark.parametrize("kind", TEXTS)
def test_however_it_is_saved(tmp_path, kind):
    for encoding, newline in (("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")):
        data = TEXTS[kind].replace("\n", newline).encode(encoding)
        assert read(tmp_path, data) == read(tmp_path, gzip.compress(data)) == EVENTS


def test_letter_case_counts_where_it_tells_columns_apart(tmp_path):
    assert read(tmp_path, b"Price,price\n1,2\n") == [{"Price": 1, "price": 2}]
    assert read(tmp_path, b"Price,PRICE\n1,2\n") == [{"Price": 1, "PRICE": 2}]


def test_an_array_larger_than_any_buffer(tmp_path):
    events = [{"n": n, "text": "x" * (n % 7) * 1000} for n in range(2000)]
    assert read(tmp_path, json.dumps(events).encode()) == events


@pytest.mark.parametrize(
    ("data", "message", "cure", "price"),
    [
        (b"city;price\na;1,234\n", "line 2: cannot tell what number '1,234' is", {"decimal": ","}, 1.234),
        (b"city;price\na;1.234\n", "input.csv.decimal", {"decimal": ","}, 1234),
        (CSV.encode("cp1252"), "line 2 is not UTF-8", {"encoding": "cp1252"}, 1234.5),
        (b"city,price\na,1\nb,2\nc,3,5\n", "line 4 has 3 values", None, None),
        (b"city,price\na,1\nTotal\n", "line 3 has 1 values", None, None),
        (b"a,1\nb,2\n", "should be a header", None, None),
        (b"price,price\n1,2\n", "twice", None, None),
        (b'city,price\n"a,1\n', "quotes", None, None),
        (b'[{"price": 1},\n{"price": }]', "line 2 is not valid JSON", None, None),
        (b'[{"price": 1}', "not closed", None, None),
        (gzip.compress(LINES.encode(), mtime=0)[:-9], "Cannot read", None, None),
        (b"Obj\x01junk", "Avro container", None, None),
        (b"PK\x03\x04", "workbook", None, None),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, data, message, cure, price):
    with pytest.raises(KsketchError, match=message):
        read(tmp_path, data)
    assert not cure or read(tmp_path, data, **cure)[0]["price"] == price
