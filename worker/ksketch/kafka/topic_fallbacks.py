"""What to ask for when a cluster's policy refuses a topic's settings.

Services word their refusals differently, so the message is not read. Plainer settings are tried until some are taken.
"""

from collections.abc import Iterator
from itertools import product

Config = dict[str, str]

MARK = {"retention.bytes": str(2**62 + 0x6B736B)}
"""A limit that is never reached. It shows who made a topic that lacks the segment settings that usually do."""

_TEN_MINUTES, _HOUR = 600_000, 3_600_000
_USUAL_SIZE_LIMITS = (8 * 2**20, 2 * 2**20, 2**20)


def fallbacks(wanted: Config, may_keep_longer: bool) -> Iterator[Config]:
    """Ever plainer settings. None changes the cleanup policy, or keeps records for less long."""
    options = {key: _options(key, value, may_keep_longer) for key, value in wanted.items()}
    for values in product(*options.values()):
        config = {key: value for key, value in zip(options, values, strict=True) if value is not None}
        if config == wanted:
            continue
        if "segment.ms" in wanted:
            yield config | MARK
        yield config


def differences(wanted: Config, taken: Config) -> str:
    return ", ".join(
        f"{key}={value} (it has {taken.get(key, 'the default')})"
        for key, value in wanted.items()
        if taken.get(key) != value
    )


def _options(key: str, value: str, may_keep_longer: bool) -> list[str | None]:
    """Best first. None leaves the setting to the cluster."""
    if key == "segment.bytes":
        return [value, None]
    if key == "segment.ms":
        return [value, *(str(longer) for longer in (_TEN_MINUTES, 4 * _HOUR) if longer > int(value)), None]
    if key == "max.message.bytes":
        return [value, *(str(smaller) for smaller in _USUAL_SIZE_LIMITS if smaller < int(value)), None]
    if key == "retention.ms" and may_keep_longer and 0 < int(value) < _HOUR:
        return [value, str(_HOUR)]
    return [value]
