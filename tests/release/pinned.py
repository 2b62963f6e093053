"""Facts recorded from the release, and what counts as a change to one."""

import json
from pathlib import Path

PINS = Path(__file__).parent / "pins"

# Under these keys, a value may move in the direction that accepts more.
LOOSENINGS = {
    "required arguments": lambda released, now: set(now) <= set(released),
    "lowest allowed": lambda released, now: now is None or (released is not None and now <= released),
    "highest allowed": lambda released, now: now is None or (released is not None and now >= released),
}


def changes(released, now, place=""):
    """What has gone or differs. A mapping may gain keys, and nothing else may change."""
    if isinstance(released, dict) and isinstance(now, dict):
        for key, value in released.items():
            inner = f"{place} > {key}" if place else key
            if key not in now:
                yield f"{inner} is gone"
            elif not (key in LOOSENINGS and LOOSENINGS[key](value, now[key])):
                yield from changes(value, now[key], inner)
    elif isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        for index, (before, after) in enumerate(zip(released, now, strict=True)):
            yield from changes(before, after, f"{place}[{index}]")
    elif not _same(released, now):
        yield f"{place} was {released!r} and is now {now!r}"


def _same(released, now):
    if type(released) is not type(now):
        return False
    return abs(released - now) <= 1e-9 * abs(released) if isinstance(released, float) else released == now


def read_pins(name):
    return json.loads((PINS / f"{name}.json").read_text())


def write_pins(name, facts):
    """One fact a line, so that a diff shows which one moved."""
    lines = [f"{json.dumps(key)}: {json.dumps(value, sort_keys=True)}" for key, value in sorted(facts.items())]
    (PINS / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def assert_as_released(name, facts):
    found = list(changes(read_pins(name), json.loads(json.dumps(facts))))
    assert not found, "Something released has changed:\n" + "\n".join(found)
