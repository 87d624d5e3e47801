# docs/deployment.md explains each setting. Works with Compose v2 and docker-compose 1.29.

x-common: &common
  image: ${HJPROX_IMAGE:-hjprox}
  pull_policy: never
  init: true
  restart: unless-stopped
  stop_grace_period: 15s
  shm_size: 512m
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-health: &health
  interval: 10s
  timeout: 10s
  retries: 3
  start_period: 90s

# Each raylet listens on this port, at its container's address.
x-raylet-health: &raylet-health
  <<: *health
  test: [CMD, python, -Sc, "import socket as s; s.create_connection((s.gethostname(), 6380), 5)"]

services:
  api:
    <<: *common
    command: [hjprox, serve]
    # The service ends its own drain, however long that is set to be, and must not be cut short.
    stop_grace_period: 168h
    environment:
      HJPROX_DRAIN_SECONDS: ${HJPROX_DRAIN_SECONDS:-}
      HJPROX_RAY_ADDRESS: ray-head:6379
      RAY_AUTH_MODE: token
      RAY_AUTH_TOKEN_PATH: /secrets/ray-token
    ports: ["${HJPROX_BIND:-127.0.0.1}:${HJPROX_PORT:-8000}:8000"]
    networks: [default, ray]
    volumes:
      - jobs:/data
      - ray-secret:/secrets:ro
      - ${HJPROX_OBJECTIVES:-./examples/docker/objectives}:/objectives:ro
    # Services stop in reverse order, so the workers outlast the drain.
    depends_on: [ray-head, worker]
    healthcheck:
      <<: *health
      test: [CMD, python, -Sc, "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/readyz')"]

  ray-head:
    <<: *common
    # Built once, by the service that the others depend on.
    build:
      context: .
      args:
        BASE_IMAGE: ${HJPROX_BASE_IMAGE:-python:3.11-slim-bookworm}
    command: [python, -m, hjprox_workers.node, --head, "ray-head:6379", --node-manager-port=6380]
    environment: &ray-auth
      RAY_AUTH_MODE: token
      RAY_AUTH_TOKEN_PATH: /secrets/ray-token
    networks: [ray]
    volumes: ["ray-secret:/secrets"]
    healthcheck: *raylet-health

  worker:
    <<: *common
    command:
      - python
      - -m
      - hjprox_workers.node
      - --join=ray-head:6379
      - --cpus=${HJPROX_WORKER_CPUS:-1}
      - --node-manager-port=6380
    environment: *ray-auth
    networks: [ray]
    volumes:
      - ray-secret:/secrets:ro
      - ${HJPROX_OBJECTIVES:-./examples/docker/objectives}:/objectives:ro
    depends_on: [ray-head]
    healthcheck: *raylet-health

networks:
  ray:
    internal: true

volumes:
  jobs:
  ray-secret:
