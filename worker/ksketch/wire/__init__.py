"""The formats that ksketch stores in Kafka. docs/formats.md describes them."""
