"""The Compose file and the Kubernetes manifests agree with the product. No container runs here."""

import pytest
import typer.main
import yaml

from harness.scenario import CHECKOUT
from ksketch.broker.cluster import KAFKA_VERSION
from ksketch.cli import app
from ksketch.job import load_job, parse_job

SERVICES = yaml.safe_load((CHECKOUT / "docker-compose.yml").read_text())["services"]
OURS = {name: service for name, service in SERVICES.items() if "build" in service}


def parse(arguments):
    """The options of a `ksketch` command line. Raises if the command would refuse it."""
    name, *rest = arguments
    return typer.main.get_command(app).commands[name].make_context(name, rest).params


@pytest.mark.parametrize("service", OURS.values(), ids=OURS)
def test_a_compose_service_reaches_the_broker_with_a_valid_job(service):
    options = parse(service["command"])
    address = options.get("bootstrap")
    if "job_file" in options:
        mounts = {target: source for source, target, _ in (volume.split(":") for volume in service["volumes"])}
        text = (CHECKOUT / mounts[str(options["job_file"])]).read_text()
        address = parse_job(text, environment=service["environment"]).bootstrap
    assert f"COMPOSE://{address}" in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")


def test_compose_publishes_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_compose_runs_the_kafka_that_is_tested():
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"


def test_the_kubernetes_worker_serves_its_probes_port_with_a_valid_job():
    folder = CHECKOUT / "config/kubernetes"
    (container,) = yaml.safe_load((folder / "deployment.yaml").read_text())["spec"]["template"]["spec"]["containers"]
    options = parse(container["args"])
    assert options["http"] == f"0.0.0.0:{container['ports'][0]['containerPort']}"
    assert str(options["job_file"]) == f"{container['volumeMounts'][0]['mountPath']}/job.yaml"
    assert load_job(folder / "job.yaml").limits.merge_memory <= 2**19 * int(
        container["resources"]["limits"]["memory"][:-2]
    )
