"""`ksketch demo`."""

import logging
import sys
from typing import Annotated

import typer

from ksketch.cli.common import log_to_stderr, on_stop_signal
from ksketch.errors import UsageError

log = logging.getLogger("ksketch")


def demo(
    seconds: Annotated[
        int | None, typer.Option(min=1, help="Stop after this much traffic. By default, at Ctrl-C.")
    ] = None,
    rate: Annotated[int, typer.Option(min=1, max=20_000, help="Requests a second.")] = 2000,
    bootstrap: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Use this Kafka, and create ksketch-demo-* topics on it."),
    ] = None,
    traffic_only: Annotated[
        bool, typer.Option("--traffic-only", help="Only send the traffic, for workers that run elsewhere.")
    ] = False,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="The dashboard's port, on loopback.")] = None,
    print_job: Annotated[bool, typer.Option("--print-job", help="Print the demo's job file, and exit.")] = False,
    print_requests: Annotated[
        bool, typer.Option("--print-requests", help="Print 40 minutes of requests with one incident, and exit.")
    ] = False,
) -> None:
    """Watch a real worker summarise generated web traffic. Needs no Kafka."""
    from ksketch.demo.session import Demo, job_text, ready_job
    from ksketch.terminal.watching import has_screen

    if print_job:
        print(job_text(), end="")
        return
    if print_requests:
        _print_requests()
        return
    if bootstrap is not None and not bootstrap.strip():
        raise UsageError("--bootstrap is empty. Give HOST:PORT, or remove it to use the built-in cluster.")
    if traffic_only:
        _send_traffic(bootstrap, rate, seconds)
        return
    screen = has_screen()
    if not screen:
        log_to_stderr()
    log.setLevel(logging.ERROR)
    with ready_job(bootstrap) as job:
        log.setLevel(logging.WARNING)
        session = Demo(job, bootstrap is None, rate, seconds, port)
        on_stop_signal(session.stop)
        session.run(screen)


def _print_requests() -> None:
    import msgspec

    from ksketch.demo.traffic import example_requests

    sys.stdout.buffer.writelines(msgspec.json.encode(request) + b"\n" for request in example_requests())


def _send_traffic(bootstrap: str | None, rate: int, seconds: int | None) -> None:
    from ksketch.demo.feeder import Feeder
    from ksketch.demo.session import demo_job

    if bootstrap is None:
        raise UsageError("--traffic-only needs a Kafka to send to. Name one with --bootstrap HOST:PORT.")
    log_to_stderr()
    job = demo_job(bootstrap)
    feeder = Feeder(job, rate, seconds)
    on_stop_signal(feeder.stop)
    log.info("Sending %d generated requests a second to %s at %s", rate, job.input.named_topics[0], bootstrap)
    feeder.run()
    log.info("Sent %d requests", feeder.sent)
