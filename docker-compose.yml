# Make the dashboard's token once. This shows it, and keeps it in .env, which Compose reads:
#   echo "FDRSTREAM_DASHBOARD_TOKEN=$(openssl rand -hex 16)" | tee -a .env
#   docker compose up --build
# For the gateway too, on port 8051, write its tokens to ./gateway-tokens and put `--profile gateway` before `up`.
name: fdrstream

x-fdrstream: &fdrstream
  build: { context: ., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  read_only: true
  depends_on:
    kafka: { condition: service_healthy }
    registry: { condition: service_started }

x-connection: &connection
  FDRSTREAM_BROKERS: kafka:19092
  FDRSTREAM_SCHEMA_REGISTRY: http://registry:8081

services:
  kafka:
    # See the warning on broker versions in docs/operating.md.
    image: apache/kafka:4.1.2
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://0.0.0.0:9092,INTERNAL://0.0.0.0:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 10s
      retries: 12

  registry:
    image: confluentinc/cp-schema-registry:8.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:8081:8081"]
    depends_on:
      kafka: { condition: service_healthy }
    environment:
      SCHEMA_REGISTRY_HOST_NAME: registry
      SCHEMA_REGISTRY_LISTENERS: http://0.0.0.0:8081
      SCHEMA_REGISTRY_KAFKASTORE_BOOTSTRAP_SERVERS: kafka:19092
      SCHEMA_REGISTRY_KAFKASTORE_TOPIC_REPLICATION_FACTOR: "1"

  worker:
    <<: *fdrstream
    command: [worker, --web-host, 0.0.0.0, --log-format, json]
    environment: *connection
    deploy: { replicas: 2 }
    # Compose kills nothing for its health, so this shows whether the worker is deciding.
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:6066/readyz')"]
      interval: 15s
      start_period: 60s

  dashboard:
    <<: *fdrstream
    command: [dashboard, --host, 0.0.0.0]
    ports: ["127.0.0.1:8050:8050"]
    volumes: ["/tmp"]
    environment:
      <<: *connection
      FDRSTREAM_DASHBOARD_TOKEN: ${FDRSTREAM_DASHBOARD_TOKEN:-}  # Without it, the dashboard alone refuses to start.

  gateway:
    <<: *fdrstream
    profiles: [gateway]
    command: [gateway, --host, 0.0.0.0, --data, /data, --log-format, json]
    ports: ["127.0.0.1:8051:8050"]
    volumes: ["gateway:/data"]
    secrets: [gateway-tokens]
    environment:
      <<: *connection
      FDRSTREAM_TOKENS_FILE: /run/secrets/gateway-tokens
      SQLITE_TMPDIR: /data  # Or a first fill would sort in memory.
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8050/readyz')"]
      interval: 15s
      start_period: 300s

secrets:
  gateway-tokens: { file: ./gateway-tokens }  # The image's user, 10001, must be able to read it.

volumes:
  kafka:
  gateway:
