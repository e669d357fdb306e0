# The paper's site: a broker, the control unit, the dashboard and 60 cameras. See docs/compose.md.
name: capbit

x-service: &service
  image: capbit:local
  pull_policy: never
  init: true # or a SIGTERM that came while Python was starting would be ignored
  restart: on-failure
  read_only: true
  tmpfs: ["/tmp:size=16m,mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [site]
  logging:
    driver: json-file
    options: { max-size: 1m, max-file: "2" }

x-client: &client
  CAPBIT_BROKER: mqtt://broker
  CAPBIT_HEALTH_FILE: /tmp/healthy

x-site: &site
  CAPBIT_POLICY: ${CAPBIT_POLICY:-}
  CAPBIT_ROUND: ${CAPBIT_ROUND:-}

services:
  setup:
    <<: *service
    build: { context: ., dockerfile: deploy/Dockerfile, target: hub, network: host }
    pull_policy: build
    restart: "no"
    command: [python, /etc/capbit/first_start.py]
    environment: *site
    volumes:
      - broker:/data/broker
      - control:/data/control
      - standby:/data/standby
      - operator:/data/operator
      - agent:/data/agent

  broker:
    <<: *service
    command: [mosquitto, -c, /etc/capbit/mosquitto.conf]
    volumes: ["broker:/data/broker:ro"]
    networks: [site, published]
    # Any free port by default, since a Mosquitto on the host may have 1883.
    ports: ["127.0.0.1:${CAPBIT_BROKER_PORT:-}:1883"]
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/1883"]
      interval: 3s
      start_period: 1m
    depends_on:
      setup: { condition: service_completed_successfully }

  control:
    <<: *service
    command: [capbit, control, /etc/capbit/site.toml, --state, /data/control/roster.json]
    environment:
      <<: [*client, *site]
      CAPBIT_USERNAME: "@control"
      CAPBIT_PASSWORD_FILE: /data/control/password
    volumes: ["control:/data/control"]
    # A healthy service puts the file back every 2 s, so this fails once it has stopped doing so.
    healthcheck: &heartbeat
      test: [CMD, rm, /tmp/healthy]
      interval: 3s
      start_period: 1m
    depends_on:
      broker: { condition: service_healthy }

  # docker compose --profile standby up
  standby:
    <<: *service
    profiles: [standby]
    command: [capbit, control, /etc/capbit/site.toml, --standby, --state, /data/standby/roster.json]
    environment:
      <<: [*client, *site]
      CAPBIT_USERNAME: "@standby-compose"
      CAPBIT_PASSWORD_FILE: /data/standby/password
    volumes: ["standby:/data/standby"]
    healthcheck: *heartbeat
    depends_on:
      control: { condition: service_healthy }

  dashboard:
    <<: *service
    command: >-
      capbit dashboard --host 0.0.0.0 --port 8080 --demo
      --public-url http://localhost:${CAPBIT_DASHBOARD_PORT:-8080}
    environment:
      <<: *client
      CAPBIT_USERNAME: "@operator"
      CAPBIT_PASSWORD_FILE: /data/operator/password
      CAPBIT_SEED: ${CAPBIT_SEED:-0}
    volumes: ["operator:/data/operator:ro"]
    networks: [site, published]
    ports: ["127.0.0.1:${CAPBIT_DASHBOARD_PORT:-8080}:8080"]
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - >-
          exec 3<>/dev/tcp/127.0.0.1/8080
          && printf 'GET /healthz HTTP/1.0\r\nHost: localhost\r\n\r\n' >&3
          && grep -q '^HTTP/1.. 200' <&3
      interval: 10s
      start_period: 1m
    depends_on:
      control: { condition: service_healthy }

  agent:
    <<: *service
    image: capbit-agent:local
    build: { context: ., dockerfile: deploy/Dockerfile, target: agent, network: host }
    pull_policy: build
    command: [capbit, agent]
    deploy: { replicas: 60 }
    attach: false
    environment:
      <<: *client
      CAPBIT_USERNAME: agent
      CAPBIT_PASSWORD_FILE: /data/agent/password
      CAPBIT_COST: "@camera"
      CAPBIT_SEED: ${CAPBIT_SEED:-0}
    volumes: ["agent:/data/agent:ro"]
    healthcheck:
      <<: *heartbeat
      interval: 30s
    # This also stops the agents first, so that their goodbyes take them off the roster.
    depends_on:
      control: { condition: service_healthy }

networks:
  site: { internal: true }
  published: # Docker publishes no port from an internal network

volumes:
  broker:
  control:
  standby:
  operator:
  agent:
