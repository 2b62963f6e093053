"""The examples at the end of each command's help."""

import typer

EXAMPLES = {
    "demo": ["demo", "demo --print-job"],
    "peek": [
        "peek requests --last 15m --by endpoint --quantiles latency_ms",
        "peek requests --top ip --where 'status >= 500'",
        "peek --file access.log",
    ],
    "init": ["init requests --bootstrap localhost:9092", "init --file events.csv"],
    "run": ["run web.yaml", "run web.yaml --until-end --workers 4", "run web.yaml --file events.csv"],
    "watch": ["watch web.yaml", "watch web.yaml --group 'endpoint=/c*' --sort latency.p99"],
    "ui": ["ui web.yaml --port 8080"],
    "query": [
        "query web.yaml by_endpoint --from 1h --by endpoint --sort latency.p99",
        "query web.yaml by_endpoint --every 5m --group endpoint=/cart --below 250",
        "query web.yaml by_endpoint --every 1h --format parquet > hours.parquet",
    ],
    "explain": [
        "explain web.yaml by_endpoint --metric latency --from 15m",
        "explain web.yaml by_endpoint --metric latency --from 2h --to 1h --against 1d --format json",
    ],
    "alert": ["alert web.yaml", "alert web.yaml --test"],
    "exact": ["exact web.yaml --field latency_ms --quantile 0.99 --from 1h", "exact web.yaml --field ip --top 3"],
    "audit": ["audit web.yaml --summary by_endpoint --from 2h --to 1h"],
    "check": ["check web.yaml", "check web.yaml --file events.csv"],
    "upgrade": ["upgrade web.yaml --dry-run"],
    "send": ["send web.yaml events.jsonl"],
    "status": ["status web.yaml", "status web.yaml --format json"],
    "dead-letters": ["dead-letters web.yaml"],
    "replay": ["replay web.yaml"],
    "rebuild": ["rebuild web.yaml by_endpoint --from 3h --to 1h"],
    "drop": ["drop web.yaml by_endpoint"],
    "repair": ["repair web.yaml"],
    "reset": ["reset web.yaml"],
    "broker": ["broker --port 9092"],
}


def add_examples(app: typer.Typer) -> None:
    for command in app.registered_commands:
        name = command.name or (command.callback.__name__.replace("_", "-") if command.callback else "")
        if examples := EXAMPLES.get(name):
            # Older versions of Typer join lines unless a blank one is between them.
            command.epilog = "\n\n".join(["Examples:", *(f"ksketch {each}" for each in examples)])
