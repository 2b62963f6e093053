"""Nothing that was released has gone or changed its meaning."""

import pytest

from tests.release.live import live
from tests.release.observations import OBSERVATIONS
from tests.release.pinned import assert_as_released, changes


@pytest.mark.parametrize("observe", OBSERVATIONS)
def test_with_no_broker(observe, product, tmp_path):
    assert_as_released(observe.__name__, observe(product, tmp_path))


def test_a_job_on_kafka(product, tmp_path, bootstrap):
    assert_as_released("live", live(product, tmp_path, bootstrap))


@pytest.mark.parametrize(
    ("released", "now", "allowed"),
    [
        ({"a": [{"b": 1}]}, {"a": [{"b": 1, "new": 2}], "new": 3}, True),
        ({"a": None}, {}, False),
        ({"a": [1]}, {"a": [1, 2]}, False),
        ({"a": 1}, {"a": True}, False),
        ({"a": 0.3}, {"a": 0.1 + 0.2}, True),
        ({"a": 0.3}, {"a": 0.3001}, False),
        ({"required arguments": ["a"]}, {"required arguments": []}, True),
        ({"required arguments": ["a"]}, {"required arguments": ["a", "b"]}, False),
        ({"lowest allowed": 1, "highest allowed": 5}, {"lowest allowed": 0, "highest allowed": None}, True),
        ({"lowest allowed": None}, {"lowest allowed": 1}, False),
        ({"highest allowed": 5}, {"highest allowed": 4}, False),
    ],
)
def test_additions_are_allowed_and_nothing_else(released, now, allowed):
    assert (not list(changes(released, now))) == allowed
