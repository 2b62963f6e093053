"""Brokers that die. The workers wait and recover by themselves."""

import pytest

from harness.scenario import wait_for
from harness.traffic import Traffic


def start_job(scenario):
    traffic = Traffic(scenario)
    traffic.define()
    scenario.create_topic(4)
    workers = [scenario.start() for _ in range(2)]
    scenario.wait_for_members(2)
    traffic.send(2000)
    return traffic, workers


def test_the_broker_is_killed_and_restarted(on_own_kafka):
    kafka, scenario = on_own_kafka()
    traffic, workers = start_job(scenario)
    with scenario.disconnected():
        kafka.kill()
        workers[0].wait_for_log("Waiting to")
        kafka.start()
    traffic.send(2000)
    traffic.verify()
    for worker in workers:
        worker.stop()


@pytest.mark.slow
def test_a_leader_and_a_coordinator_die_in_a_cluster_of_three(on_own_kafka):
    kafka, scenario = on_own_kafka(3)
    traffic, workers = start_job(scenario)

    def leader():
        topic = scenario.job.partials_topic
        return scenario.admin.list_topics(topic, timeout=30).topics[topic].partitions[0].leader

    def coordinator():
        return scenario.admin.describe_consumer_groups([scenario.name])[scenario.name].result().coordinator.id

    def all_in_sync():
        topics = scenario.admin.list_topics(timeout=30).topics.values()
        return all(len(partition.isrs) == 3 for topic in topics for partition in topic.partitions.values())

    for victim in (leader, coordinator):
        node = kafka.nodes[victim()]
        traffic.send(2000)
        node.kill()
        traffic.send(2000)
        traffic.verify()
        node.start()
        wait_for(all_in_sync)
    for worker in workers:
        worker.stop()
