"""Hands the model's clients to code that asks for Kafka's."""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar, Self

import confluent_kafka
import confluent_kafka.admin

from harness.model.admin import AdminClient
from harness.model.cluster import Cluster
from harness.model.consumer import Consumer
from harness.model.producer import Producer
from ksketch.kafka.connection import Connection, Settings


@dataclass(frozen=True)
class ModelConnection(Connection):
    """Its clients get the settings that real ones would, so a wrong isolation level has its real effect."""

    consumer_class: ClassVar[type[Consumer]] = Consumer
    producer_class: ClassVar[type[Producer]] = Producer

    cluster: Cluster = field(kw_only=True, repr=False)

    @classmethod
    def like(cls, connection: Connection, cluster: Cluster) -> Self:
        values = {each.name: getattr(connection, each.name) for each in fields(Connection) if each.init}
        return cls(**values | {"clock": cluster.clock}, cluster=cluster)

    def _make(self, kind: Any, defaults: Settings, fixed: Settings) -> Any:
        stand_ins = {
            confluent_kafka.Consumer: self.consumer_class,
            confluent_kafka.Producer: self.producer_class,
            confluent_kafka.admin.AdminClient: AdminClient,
        }
        stand_in = next(stand_in for real, stand_in in stand_ins.items() if issubclass(kind, real))
        return super()._make(partial(stand_in, self.cluster), defaults, fixed)
