"""`ksketch broker`."""

import logging
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def broker(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 9092,
    data: Annotated[
        Path | None,
        typer.Option(help="Keep topics in this directory between runs. By default they are deleted."),
    ] = None,
) -> None:
    """Run a real single-node Apache Kafka, for trying and testing. Needs Java 17+ and Maven."""
    from ksketch.broker import LocalKafka
    from ksketch.broker.cluster import KAFKA_VERSION

    logging.basicConfig(format="%(message)s")
    logging.getLogger("ksketch.broker").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    typer.echo(f"Starting Apache Kafka {KAFKA_VERSION} ...", err=True)
    with suppress(KeyboardInterrupt), LocalKafka(port=port, directory=data) as kafka:
        typer.echo(f"Kafka is ready on {kafka.bootstrap}. Ctrl-C stops it.")
        (node,) = kafka.nodes
        while node.running:
            time.sleep(0.5)
        raise node.failure("stopped by itself")
    typer.echo("Kafka has stopped.", err=True)
