# Kafka, a simulated fleet, the service and its map: docker compose up --build, then open http://127.0.0.1:8050.
# The services with a profile are optional, as in: docker compose --profile mqtt up.
name: spacefluid

x-spacefluid: &spacefluid
  build: .
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:29092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:9092,HOST://:29092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: "24"
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  fleet:
    <<: *spacefluid
    command: simulate --live --devices 1000 --tick 2s --brokers kafka:9092 --topic readings --partitions 4 --out /fleet
    volumes: ["fleet:/fleet"]
    depends_on:
      kafka: { condition: service_healthy }
    healthcheck:
      test: [CMD, test, -f, /fleet/devices.csv]
      interval: 2s
      retries: 30

  service:
    <<: *spacefluid
    command: >-
      run --brokers kafka:9092 --topic readings --devices /fleet/devices.csv --tick 2s --tolerance 5 --unit µg/m³
      --assignments-topic readings.assignments --pack-after 0d --keep-exact 1d --keep-regions 2d --keep 7d
      --http 0.0.0.0:9100 --out /data/regions
    ports: ["127.0.0.1:9100:9100"]
    volumes: ["fleet:/fleet:ro", "data:/data"]
    stop_grace_period: 15s
    depends_on:
      kafka: { condition: service_healthy }
      fleet: { condition: service_healthy }
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9100/healthz')"]
      interval: 10s
      start_period: 60s

  map:
    <<: *spacefluid
    command: serve /data/regions --http 0.0.0.0:8050
    ports: ["127.0.0.1:8050:8050"]
    volumes: ["data:/data:ro"]
    depends_on: [service]

  mosquitto:
    profiles: [mqtt]
    image: eclipse-mosquitto:2.0.20
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./deploy/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro", "mosquitto:/mosquitto/data"]

  bridge:
    <<: *spacefluid
    profiles: [mqtt]
    command: bridge mqtt://mosquitto:1883 --subscribe sensors/+ --brokers kafka:9092 --topic readings --partitions 4
    depends_on:
      kafka: { condition: service_healthy }
      mosquitto: { condition: service_started }

  postgres:
    profiles: [postgres]
    image: postgres:15
    restart: unless-stopped
    command: postgres -c port=5432
    environment:
      POSTGRES_DB: sensors
      POSTGRES_PASSWORD: postgres
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["./deploy/postgres.sql:/docker-entrypoint-initdb.d/roles.sql:ro", "postgres:/var/lib/postgresql/data"]

  # A profile cannot add a flag to `service`, so this is a second one. In a deployment, give your one service --postgres.
  service-to-postgres:
    <<: *spacefluid
    profiles: [postgres]
    command: >-
      run --brokers kafka:9092 --topic readings --devices /fleet/devices.csv --tick 2s --tolerance 5 --unit µg/m³
      --above 50 --samples-topic readings.postgres.samples --group spacefluid.postgres --keep 1d --out /data/postgres
      --postgres postgresql://spacefluid@postgres:5432/sensors --postgres-keep 1d
    environment:
      PGPASSWORD: spacefluid
    volumes: ["fleet:/fleet:ro", "data:/data"]
    stop_grace_period: 15s
    depends_on:
      kafka: { condition: service_healthy }
      fleet: { condition: service_healthy }
      postgres: { condition: service_started }

  # It opens on the dashboard at http://127.0.0.1:3000, with no login.
  grafana:
    profiles: [postgres]
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    environment:
      GF_SERVER_HTTP_PORT: "3000"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/spacefluid/dashboards/spacefluid.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/spacefluid/dashboards:ro
    depends_on: [postgres]

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v2.42.0
    restart: unless-stopped
    command: --config.file=/etc/spacefluid/prometheus.yml --storage.tsdb.path=/prometheus --web.listen-address=:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/spacefluid:ro", "prometheus:/prometheus"]

  # Confluent's API is at http://127.0.0.1:8081/apis/ccompat/v6. Schemas are kept in memory only.
  registry:
    profiles: [registry]
    image: apicurio/apicurio-registry-mem:2.3.1.Final
    restart: unless-stopped
    environment:
      QUARKUS_HTTP_PORT: "8080"
    ports: ["127.0.0.1:8081:8080"]

  # It takes any key, so it is for trials only.
  s3:
    profiles: [s3]
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    command: server -dir=/data -master.telemetry=false -s3 -s3.port=8333
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["s3:/data"]

volumes:
  kafka:
  fleet:
  data:
  mosquitto:
  postgres:
  prometheus:
  s3:
