# Kafka, generated web traffic and workers. docs/deployment.md describes it.
#
#   docker compose up --build --detach --scale worker=3
#   docker compose run --rm watch
name: ksketch

x-ksketch: &ksketch
  build: .
  environment:
    KAFKA_BOOTSTRAP: kafka:19092
  volumes:
    - ./worker/ksketch/demo/job.yaml:/etc/ksketch/job.yaml:ro
  read_only: true
  cap_drop: [ALL]
  depends_on:
    kafka:
      condition: service_healthy

services:
  kafka:
    # Not newer: 4.4.0 can lose transaction markers when it restarts after a crash (KAFKA-20734).
    image: apache/kafka:4.2.2
    ports:
      # It has no authentication, so only this machine may reach it.
      - 127.0.0.1:9092:9092
    volumes:
      - kafka-data:/var/lib/kafka/data
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,COMPOSE://:19092,CONTROLLER://localhost:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,COMPOSE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,COMPOSE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: COMPOSE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:19093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # The generator writes for as long as it runs. These bound a partition's size.
      KAFKA_LOG_RETENTION_BYTES: 536870912
      KAFKA_LOG_SEGMENT_BYTES: 134217728
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:19092", --list]
      interval: 10s
      timeout: 20s
      start_period: 60s

  traffic:
    <<: *ksketch
    command: [demo, --traffic-only, --bootstrap, "kafka:19092"]
    restart: on-failure

  worker:
    <<: *ksketch
    command: [run, /etc/ksketch/job.yaml]
    restart: on-failure
    # Time to commit and leave the groups.
    stop_grace_period: 30s

  dashboard:
    <<: *ksketch
    command: [ui, /etc/ksketch/job.yaml, --host, 0.0.0.0]
    ports:
      - 127.0.0.1:8321:8321
    restart: on-failure

  watch:
    <<: *ksketch
    command: [watch, /etc/ksketch/job.yaml]
    profiles: [tools]

volumes:
  kafka-data:
