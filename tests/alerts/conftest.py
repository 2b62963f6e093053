from contextlib import closing

import pytest

from harness.monitoring import Webhook


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with closing(Webhook()) as made:
        yield made
