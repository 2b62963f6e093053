"""Live summaries of Kafka topics, exactly once and with error bounds."""
