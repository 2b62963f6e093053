"""A real PostgreSQL table, through real Debezium and real Kafka, in four encodings."""

from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from functools import partial
from uuid import uuid4

import pytest

from harness.neighbours import AVRO_CONVERTER, kafka_connect, postgres
from harness.scenario import Scenario, wait_for

TABLE = """
create table orders (
  id int primary key, price numeric(10, 2) not null, rate numeric, due date, placed timestamp not null,
  expires timestamp, closes time, token uuid
);
create publication changes for all tables;
insert into orders values
  (1, 19.99, 0.125, '2026-02-01', '2026-01-05 00:30', 'infinity', '24:00', gen_random_uuid()),
  (2, -5.25, 2, '2026-02-01', '2026-01-05 00:45:10.123456', '-infinity', null, null);
"""
CHANGES = """
insert into orders values (3, 100.10, 1.5, '2026-07-31', '2026-07-05 00:30', null, '08:00', null);
update orders set price = 20.49 where id = 1;
delete from orders where id = 2;
alter table orders replica identity full;
update orders set price = 90 where id = 3;
delete from orders where id = 1;
"""
RECORDS = 9
"""Two from the snapshot, five changes, and a tombstone for each delete."""

METRICS = {
    name.strip("_").replace(".", "_"): {"type": "stats", "field": name} for name in ("price", "rate", "__before.price")
}
SUMMARIES = {"s": {"window": "1h", "group_by": ["__op", "due"], "metrics": METRICS}}
TYPES = {"price": "decimal(2)", "rate": "decimal", "due": "date", "placed": "micro_timestamp"}
# Half past midnight in Berlin is on the day before in UTC, and an hour earlier still in summer.
WINTER, SUMMER = "2026-01-04T23:00:00Z", "2026-07-04T22:00:00Z"
EXPECTED = {
    (WINTER, "r", "2026-02-01"): [14.74, 2.125, 0],
    (SUMMER, "c", "2026-07-31"): [100.1, 1.5, 0],
    (WINTER, "u", "2026-02-01"): [20.49, 0.125, 0],
    ("now", "d", None): [0, 0, 0],
    (SUMMER, "u", "2026-07-31"): [90, 1.5, 100.1],
    (WINTER, "d", "2026-02-01"): [20.49, 0.125, 20.49],
}


def connector(database, topic, converter, **settings):
    name = f"shop{uuid4().hex}"
    return {
        "name": name,
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "database.hostname": "127.0.0.1",
        "database.port": str(database.port),
        "database.user": "postgres",
        "database.password": "unused",
        "database.dbname": "postgres",
        "plugin.name": "pgoutput",
        "publication.name": "changes",
        "slot.name": name,
        "topic.prefix": name,
        "transforms": "route",
        "transforms.route.type": "org.apache.kafka.connect.transforms.RegexRouter",
        "transforms.route.regex": ".*orders",
        "transforms.route.replacement": topic,
        "value.converter": converter,
        **{f"value.converter.{key}": value for key, value in settings.items()},
    }


def sums(scenario):
    found = {}
    for summary in scenario.summaries():
        start = summary["window"]["start"]
        recent = abs(datetime.now(UTC) - datetime.fromisoformat(start)) < timedelta(hours=2)
        totals = [round(summary["metrics"][name]["sum"] or 0, 6) for name in METRICS]
        found[("now" if recent else start, *summary["group"].values())] = totals
    return found


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_table_with_decimals_dates_updates_and_deletes(bootstrap, registry, tmp_path):
    json = "org.apache.kafka.connect.json.JsonConverter"
    own_api = registry.replace("ccompat/v6", "registry/v2")
    apicurio = {"apicurio.registry.url": own_api, "apicurio.registry.auto-register": "true"}
    encodings = {
        "json": (json, {}, {}),
        "json with no schema": (json, {"schemas.enable": "false"}, {"types": TYPES}),
        "avro with ids in headers": (AVRO_CONVERTER, apicurio, {"format": "avro", "registry": own_api}),
        "avro with 8-byte ids": (
            AVRO_CONVERTER,
            apicurio | {"apicurio.registry.headers.enabled": "false"},
            {"format": "avro", "registry": registry},
        ),
    }
    shared = {"envelope": "debezium", "timestamp": {"field": "placed", "zone": "Europe/Berlin"}}
    with ExitStack() as running:
        database = running.enter_context(postgres())
        database.execute(TABLE)
        scenarios = {}
        with kafka_connect(bootstrap, tmp_path) as connect:

            def has_records(scenario, count):
                assert not connect.failures()
                return len(scenario.read(scenario.topic)) == count

            for name, (converter, settings, options) in encodings.items():
                (folder := tmp_path / name).mkdir()
                scenario = scenarios[name] = running.enter_context(closing(Scenario(bootstrap, folder)))
                scenario.define(SUMMARIES, edition=2, input=shared | options)
                scenario.create_topic(1)
                connect.add(connector(database, scenario.topic, converter, **settings))
                wait_for(partial(has_records, scenario, 2), "the snapshot")
            database.execute(CHANGES)
            wait_for(lambda: all(has_records(each, RECORDS) for each in scenarios.values()), "the changes")
        for name, scenario in scenarios.items():
            scenario.run_to_end()
            ledger = scenario.ledger()
            assert (name, ledger.summarised, ledger.tombstones, ledger.dead_lettered) == (name, 7, 2, 0)
            assert (name, sums(scenario)) == (name, EXPECTED)
