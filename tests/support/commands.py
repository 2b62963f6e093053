"""Runs a command in this process, which is far quicker than starting one."""

import logging

from typer.testing import CliRunner

from ksketch.cli import app


def invoke(*arguments, **options):
    """Raises the command's KsketchError."""
    logger = logging.getLogger("ksketch")
    handlers, level = list(logger.handlers), logger.level
    try:
        return CliRunner().invoke(
            app, list(map(str, arguments)), catch_exceptions=False, prog_name="ksketch", **options
        )
    finally:
        logger.handlers = handlers
        logger.setLevel(level)
