"""What the model's clients share. At each of their calls a fault can strike, and at a request other tasks run."""

from typing import Any, NoReturn

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ClusterMetadata, PartitionMetadata, TopicMetadata

from harness.model.cluster import Cluster
from harness.model.faults import Fault
from harness.model.scheduler import Crashed

FOREVER = 1e6
_LONGEST_PAUSE = 8.0


def failure(code: int, **kinds: bool) -> KafkaException:
    return KafkaException(KafkaError(code, None, **kinds))


def seconds_of(timeout: float | None) -> float:
    return FOREVER if timeout is None or timeout < 0 else timeout


class Client:
    """It belongs to the process that makes it."""

    def __init__(self, cluster: Cluster, settings: dict[str, Any]) -> None:
        self._cluster, self._scheduler, self._dice = cluster, cluster.scheduler, cluster.dice
        self._process, self._settings = cluster.scheduler.current.process, settings

    def list_topics(self, topic: str | None = None, timeout: float = -1) -> ClusterMetadata:
        self._request("list_topics", timeout, KafkaError._TRANSPORT)
        answer = ClusterMetadata()
        for name in self._cluster.topics if topic is None else [topic]:
            answer.topics[name] = described = TopicMetadata()
            described.topic = name
            if name not in self._cluster.topics:
                described.error = KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART)
            for _, index in self._cluster.partitions_of([name]):
                described.partitions[index] = partition = PartitionMetadata()
                partition.id, partition.leader = index, 0
        return answer

    def _request(self, name: str, timeout: float | None, code: int = KafkaError._TIMED_OUT) -> None:
        """A call that only asks."""
        if self._call(name, is_request=True) is Fault.TIMEOUT:
            self._time_out(timeout, code)

    def _time_out(self, timeout: float | None, code: int = KafkaError._TIMED_OUT, **kinds: bool) -> NoReturn:
        self._scheduler.wait(min(seconds_of(timeout), 60))
        raise failure(code, **kinds)

    def _call(self, name: str, is_request: bool = False) -> Fault | None:
        """Returns the fault, if it is one that the call itself must act out."""
        cluster, process = self._cluster, self._process
        if process.dead:
            raise Crashed
        cluster.calls += 1
        fault = self._fault(name, is_request)
        if fault is not None and not self._strike(fault):
            fault = None
        if cluster.trace is not None:
            cluster.trace(f"{process.name} {self._label()} {name}{f'  <-- {fault.value}' if fault else ''}")
        if fault is not None:
            cluster.faults.struck[fault, name] += 1
        if is_request or fault is not None:
            self._scheduler.wait(cluster.latency())
        return fault

    def _fault(self, name: str, is_request: bool) -> Fault | None:
        process = self._process
        if process.crashes_at_call is not None:
            process.crashes_at_call -= 1
            if process.crashes_at_call < 0:
                return Fault.CRASH
        return None if process is self._scheduler.main.process else self._cluster.faults.choose(name, is_request)

    def _strike(self, fault: Fault) -> bool:
        """Acts out a fault that can strike at any call. False if there is nothing for it to strike."""
        if fault is Fault.CRASH:
            self._process.kill()
        elif fault is Fault.PAUSE:
            self._process.pause(_LONGEST_PAUSE * self._dice.random() ** 2)
        elif fault in (Fault.EXPULSION, Fault.REBALANCE):
            places = [
                (group, member)
                for group in self._cluster.groups.values()
                for member in group.members.values()
                if member.process is self._process
            ]
            if not places:
                return False
            group, member = self._dice.choice(places)
            if fault is Fault.EXPULSION:
                group.expel(member)
            else:
                group.rebalance(reshuffle=True)
        return True

    def _label(self) -> str:
        return type(self).__name__.lower()
