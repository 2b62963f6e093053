"""Real Apache Kafka on loopback, for trying and testing. It needs Java and Maven, but no Docker."""

from ksketch.broker.cluster import LocalKafka
from ksketch.broker.java import JavaUnavailable
from ksketch.broker.node import Node

__all__ = ["JavaUnavailable", "LocalKafka", "Node"]
