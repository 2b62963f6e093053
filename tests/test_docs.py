"""The manual's links lead somewhere, and its commands have only flags that exist."""

import re
import shlex

import pytest
from typer.main import get_command

from harness.scenario import CHECKOUT
from ksketch.cli import app
from ksketch.cli.examples import EXAMPLES

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(page):
    """Of ksketch, in shell blocks, up to any pipe, redirection or comment."""
    for kind, block in BLOCK.findall(page.read_text()):
        if kind in ("sh", "console"):
            yield from re.findall(r"^(?:\$ )?ksketch (.*?)(?: [|>#] .*)?$", block, re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_commands_parse():
    lines = [line for page in PAGES for line in commands(page)]
    assert len(lines) > 40
    known = get_command(app).commands
    for line in [*lines, *(each.partition(" > ")[0] for examples in EXAMPLES.values() for each in examples)]:
        name, *arguments = shlex.split(line)
        known[name].make_context(name, arguments)
