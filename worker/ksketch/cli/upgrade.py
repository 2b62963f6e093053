"""`ksketch upgrade`."""

import shlex
from typing import Annotated

import typer

from ksketch.cli.common import JobFile, wrapped
from ksketch.core.text import printable


def upgrade(
    job_file: JobFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", "-n", help="Show the change, and write nothing.")] = False,
) -> None:
    """Edit the job file to the latest edition. The job keeps its state and its history."""
    from ksketch.inspection.upgrade_notes import changed_lines, notes
    from ksketch.job.upgrade import plan_upgrade, save

    plan = plan_upgrade(job_file)
    if plan.new_text == plan.old_text:
        typer.echo(printable(f"{job_file} is at edition {plan.new.edition} already. Nothing was changed."))
        return
    if not dry_run:
        save(job_file, plan.new_text)
    done = "Would upgrade" if dry_run else "Upgraded"
    typer.echo(printable(f"{done} {job_file} from edition {plan.old.edition} to {plan.new.edition}:") + "\n")
    for line in changed_lines(plan):
        typer.secho(printable(line), fg="red" if line.lstrip().startswith("-") else "green")
    for heading, sentences in notes(plan, shlex.quote(str(job_file))).items():
        typer.secho(f"\n{heading}", bold=True)
        for sentence in map(printable, sentences):
            typer.echo(wrapped(sentence, "  - "))
    if dry_run:
        typer.echo("\nNothing was written. Run it again without --dry-run to edit the file.")
