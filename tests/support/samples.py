"""Realistic files for `init`, each made from a seed. A function gives the lines of one."""

import base64
import json
import random
from datetime import UTC, datetime, timedelta

START = datetime(2026, 3, 2, 8, tzinfo=UTC)


def _times(count, seconds):
    return [START + timedelta(seconds=index * seconds) for index in range(count)]


def _ms(moment):
    return round(moment.timestamp() * 1000)


def requests(count=900):
    chance = random.Random(1)
    for moment in _times(count, 0.5):
        number = chance.randrange(10**5)
        path = chance.choice([f"/users/{number}", f"/orders/{number}/items?page=2", "/health"])
        status = chance.choices([200, 404, 503], [90, 5, 5])[0]
        yield moment, path, status, round(chance.lognormvariate(3, 1), 1), f"10.0.0.{chance.randrange(40)}"


def web():
    for index, (moment, path, status, took, ip) in enumerate(requests()):
        event = {"ts": moment.isoformat(), "env": "prod", "request_id": f"r{index * 7919:x}", "url": path}
        event |= {"status": status, "latency_ms": took, "client_ip": ip, "port": 40_000 + index * 31 % 999}
        yield json.dumps(
            event | {"tags": ["a", "b", "c"][index % 3 :]} | ({"retries": index} if index % 99 == 0 else {})
        )


def access_log():
    for moment, path, status, took, ip in requests():
        yield f'{ip} - - [{moment:%d/%b/%Y:%H:%M:%S %z}] "GET {path} HTTP/1.1" {status} {int(took * 90)} "-" "curl/8"'


def _container_lines():
    for index, (moment, path, status, took, _) in enumerate(requests()):
        inner = {"level": "info", "msg": "served", "http": {"path": path, "status": status}, "latency": f"{took}ms"}
        yield moment, json.dumps(inner) if index % 20 else "Reloading the configuration"


def docker():
    for moment, line in _container_lines():
        yield json.dumps({"log": line + "\n", "stream": "stdout", "time": f"{moment:%Y-%m-%dT%H:%M:%S.%f}000Z"})


def kubernetes():
    for index, (moment, line) in enumerate(_container_lines()):
        pod = {"pod_name": f"shop-{index % 4}", "namespace_name": "prod", "container_name": f"shop{index % 2}"}
        yield json.dumps({"@timestamp": moment.timestamp(), "log": line, "stream": "stdout", "kubernetes": pod})


def containerd():
    return (f"{moment:%Y-%m-%dT%H:%M:%S.%f}000Z stdout F {line}" for moment, line in _container_lines())


def java():
    for index, (moment, path, status, took, _) in enumerate(requests()):
        level = "ERROR" if status == 503 else "INFO "
        stamp = f"{moment:%Y-%m-%d %H:%M:%S},{moment.microsecond // 1000:03}"
        yield f"{stamp} {level} [exec-{index % 8}] com.shop.Api - GET {path} took {int(took)} ms, user={index % 30}"
        if status == 503:
            yield from ["java.io.IOException: closed", *["\tat com.shop.Api.serve(Api.java:10)"] * 30]


def kafka_server():
    for index, moment in enumerate(_times(200, 1)):
        yield f"[{moment:%Y-%m-%d %H:%M:%S},000] {'INFO' if index % 9 else 'WARN'} Rolled segment {index % 12}, ok"


def logfmt():
    for moment, path, status, took, _ in requests():
        yield f"time={moment.isoformat()} level=info path={path.partition('?')[0]} status={status} duration={took}ms"


def syslog():
    for index, moment in enumerate(_times(200, 1)):
        yield f"<{11 if index % 10 == 0 else 14}>{moment:%b %e %H:%M:%S} h{index % 2} app{index % 3}[7]: done, again"


def influx():
    for index, moment in enumerate(_times(300, 1)):
        stamp = _ms(moment) * 10**6
        yield f"cpu,host=h{index % 3} usage_user={index * 37 % 100}.5,uptime={index * 10}i {stamp}"
        if index % 2:
            yield f"mem,host=h{index % 3} used={index * 41 % 90}i {stamp}"


def orders():
    chance = random.Random(2)
    for index, moment in enumerate(_times(600, 1800)):
        items = [{"sku": f"S{chance.randrange(50)}", "quantity": 1 + n} for n in range(chance.randint(1, 3))]
        yield json.dumps(
            {
                "orderid": 100_000 + index,
                "ordertime": _ms(moment),
                "customer_id": chance.randrange(80),
                "customer_birth_date": f"19{chance.randint(75, 99)}-05-0{chance.randint(1, 9)}",
                "country": chance.choice(["DE", "FR", "US", "JP", "BR", "IN"]),
                "zipcode": chance.randrange(10_000, 99_999),
                "state": chance.choices(["paid", "failed"], [9, 1])[0],
                "total": round(chance.uniform(5, 300), 2),
                "currency": "EUR",
                "items": items,
            }
        )


def meters():
    chance = random.Random(3)
    energy, received = ([chance.randrange(10**5) for _ in range(8)] for _ in range(2))
    for index, moment in enumerate(_times(1200, 7.5)):
        at = index % 8
        energy[at] += chance.random()
        received[at] = 0 if index == 600 else received[at] + chance.randrange(5000)
        yield json.dumps(
            {"t": _ms(moment), "device_id": f"m{at}", "seq": index, "energy_kwh": round(energy[at], 3)}
            | {"rx_bytes": received[at], "boot": 1_770_000_000 + at, "voltage": round(chance.gauss(230, 2), 2)}
        )


def debezium():
    chance = random.Random(4)
    for index, moment in enumerate(_times(300, 1)):
        price = base64.b64encode(chance.randrange(200, 30_000).to_bytes(2)).decode()
        row = {"id": index, "price": price, "quantity": chance.randint(1, 9), "status": chance.choice(["paid", "sent"])}
        row["rate"] = {"scale": 1, "value": base64.b64encode(bytes([index * 37 % 100])).decode()}
        op = chance.choices("cud", [6, 3, 1])[0]
        source = {"table": "orders", "lsn": 10**7 + index, "ts_ms": _ms(moment)}
        sides = {"before": row if op != "c" else None, "after": row if op != "d" else None}
        yield json.dumps(sides | {"source": source, "op": op, "ts_ms": _ms(moment)})


def geojson():
    chance = random.Random(5)
    features = [
        {
            "type": "Feature",
            "id": f"q{index}",
            "properties": {"mag": round(chance.uniform(0, 6), 1), "time": _ms(moment), "updated": _ms(moment) + 9000}
            | {"net": chance.choice(["ak", "ci", "us"])},
            "geometry": {"type": "Point", "coordinates": [chance.uniform(-180, 180), chance.uniform(-90, 90)]},
        }
        for index, moment in enumerate(_times(300, 600))
    ]
    about = {"generated": _ms(START), "count": 300, "title": "Quakes"}
    yield json.dumps({"type": "FeatureCollection", "metadata": about, "bbox": [0, 1], "features": features}, indent=1)


def gateways():
    chance = random.Random(6)
    for moment in _times(60, 10):
        devices = [
            {
                "device": f"d{device}",
                "readings": [{"at": _ms(moment) + n, "temp": chance.gauss(20, 3)} for n in range(5)],
            }
            for device in range(3)
        ]
        yield json.dumps({"gateway": "g1", "devices": devices})


def spans():
    for moment, path, _, took, _ in requests():
        start = _ms(moment) * 10**6
        yield json.dumps({"start_ns": start, "end_ns": start + int(took * 10**6), "service": path[1:5]})


def dated_csv(spell, count=120):
    yield "Date,Shop,Amount"
    for index in range(count):
        yield f"{spell(START + timedelta(days=index // 4))},{'AB'[index % 2]},{index * 37 % 101}.25"
