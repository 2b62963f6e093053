"""`ksketch audit`."""

from typing import Annotated

import typer

from ksketch.cli.common import From, JobFile, To, log_to_stderr, parse_moment
from ksketch.core.text import printable
from ksketch.errors import UsageError

_ROWS = 30


def audit(
    job_file: JobFile,
    summary: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this summary. Repeatable.")] = None,
    start: From = None,
    end: To = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Print every check, not just failures and the first.")
    ] = False,
) -> None:
    """Recompute published summaries from the input. Exits 1 if they do not hold."""
    from ksketch.job import load_job
    from ksketch.kafka.connection import Connection
    from ksketch.kafka.failures import explained
    from ksketch.terminal.plain_table import aligned, number
    from ksketch.verification.audit import Audit, allowed_failures

    log_to_stderr()
    job = load_job(job_file)
    rows = [["", "Summary", "Check", "Estimate", "Bound", "Truth"]]
    risks, checks, wrong, missed = [], 0, 0, 0
    with explained(Connection.of(job)):
        run = Audit(job, summary or [], parse_moment(start), parse_moment(end))
        for title, finding in run.run():
            checks += 1
            risks += [finding.risk] if finding.risk else []
            wrong, missed = (
                wrong + (not finding.holds and not finding.risk),
                missed + (not finding.holds and finding.risk > 0),
            )
            if everything or checks <= _ROWS or (not finding.holds and len(rows) <= 10 * _ROWS):
                verdict = "ok" if finding.holds else "missed" if finding.risk else "WRONG"
                bound = "" if finding.lower is None else f"{number(finding.lower)}..{number(finding.upper)}"
                names = (printable(title), printable(finding.what))
                rows.append([verdict, *names, number(finding.estimate), bound, number(finding.truth)])
    print("\n".join(aligned(rows)), end="\n\n")
    for reason, count in run.not_checked.items():
        print(f"Not checked: {count:,} {reason}.")
    if not checks:
        raise UsageError("Nothing could be checked. Choose a range whose summaries and input are both in Kafka.")
    allowed = allowed_failures(risks)
    print(f"{checks - len(risks):,} checks must always hold: {wrong:,} are wrong.")
    print(f"{len(risks):,} bounds hold with a stated confidence: {missed:,} missed, and chance allows {allowed:,}.")
    print("The audit failed." if wrong or missed > allowed else "The audit passed.")
    raise typer.Exit(int(wrong > 0 or missed > allowed))
