"""Fixtures and rules for every test."""

import os
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import hypothesis
import pytest

from harness import forked
from harness.scenario import Scenario
from ksketch.broker import JavaUnavailable, LocalKafka
from tests.support.broker import SharedBroker, ask
from tests.support.order import longest_first
from tests.support.registry import SharedRegistry
from tests.support.wikipedia import generate_edits, load_edits

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
BROKER_PORT = pytest.StashKey[int]()
REGISTRY_PORT = pytest.StashKey[int]()

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[hypothesis.HealthCheck.too_slow]
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--public-data", action="store_true", help="Also run the tests on the files in ../shared/data.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests on the public files run only when asked for, so that a clone without the files skips nothing."""
    for item in items:
        if "shared_data" in item.fixturenames:
            item.add_marker(pytest.mark.public_data)
    if not config.getoption("public_data") and "public_data" not in config.getoption("markexpr"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("public_data")])
        items[:] = [item for item in items if not item.get_closest_marker("public_data")]


class Ordering:
    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, config, items):
        """Last, when the tests that will not run are gone."""
        if hasattr(config, "workerinput"):
            items[:] = longest_first(items, config.workerinput["workercount"])


def pytest_configure(config):
    forked.allowed = True
    config.pluginmanager.register(Ordering())
    if hasattr(config, "workerinput"):
        config.stash[BROKER_PORT] = config.workerinput["broker_port"]
        config.stash[REGISTRY_PORT] = config.workerinput["registry_port"]
    else:
        broker = SharedBroker()
        config.add_cleanup(broker.close)
        config.stash[BROKER_PORT] = broker.port
        registry = SharedRegistry()
        config.add_cleanup(registry.close)
        config.stash[REGISTRY_PORT] = registry.port


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["broker_port"] = node.config.stash[BROKER_PORT]
    node.workerinput["registry_port"] = node.config.stash[REGISTRY_PORT]


def fail_skip_in_ci(report):
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"Nothing may be skipped in CI. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_skip_in_ci((yield))


def started(port):
    """The answer of a shared server, once it is up."""
    answer = ask(port)
    if "skip" in answer:
        pytest.skip(answer["skip"])
    if "fail" in answer:
        pytest.fail(answer["fail"], pytrace=False)
    return answer


@pytest.fixture(scope="session")
def bootstrap(pytestconfig):
    """The address of real Kafka. All tests share it, so give topics and groups unique names."""
    return started(pytestconfig.stash[BROKER_PORT])["bootstrap"]


@pytest.fixture(scope="session")
def registry(pytestconfig):
    """The URL of a real schema registry. All tests share it, so give subjects unique names."""
    return started(pytestconfig.stash[REGISTRY_PORT])["url"]


@pytest.fixture
def own_kafka():
    """Starts a LocalKafka, with these arguments, that this test alone may configure or kill."""
    with ExitStack() as cleanup:

        def start(*arguments, **options):
            try:
                return cleanup.enter_context(LocalKafka(*arguments, **options))
            except JavaUnavailable as error:
                pytest.skip(str(error))

        yield start


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public test data, which lies beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.fail("The public test data is not at ../shared/data.", pytrace=False)
    return SHARED_DATA


@pytest.fixture(params=["generated", pytest.param("public", marks=pytest.mark.public_data)])
def edits(request):
    """A day of edits to a wiki: the test runs on generated ones, and again on Wikipedia's."""
    return generate_edits() if request.param == "generated" else load_edits(request.getfixturevalue("shared_data"))


@pytest.fixture
def scenario(bootstrap, tmp_path):
    """A job with a name of its own on the shared broker."""
    with closing(Scenario(bootstrap, tmp_path)) as made:
        yield made


@pytest.fixture
def page():
    """A page in headless Chromium."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"]).new_page()
