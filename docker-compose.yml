# export MARGINALD_API_KEYS=$(python3 -c "import secrets; print(secrets.token_urlsafe())")
# docker compose up --scale worker=4
x-marginald: &marginald
  # No `image`: each service gets a tag of its own, since parallel builds of one tag can fail.
  build:
    context: .
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]

services:
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory, 4gb, --maxmemory-policy, noeviction]
    restart: unless-stopped
    volumes: ["jobs:/data"]
    networks: [store]
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 5s

  api:
    <<: *marginald
    command: [marginald, serve, --host, 0.0.0.0, --port, "8000", --workers, "0"]
    environment:
      MARGINALD_REDIS_URL: redis://redis:6379
      MARGINALD_API_KEYS: ${MARGINALD_API_KEYS:?Set it to a key of 16 characters or more}
    ports: ["127.0.0.1:8000:8000"]
    networks: [store, default]
    depends_on:
      redis: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 10s
      start_period: 20s

  worker:
    <<: *marginald
    command: [marginald, worker]
    environment:
      MARGINALD_REDIS_URL: redis://redis:6379
      # The network `models` alone, so that no job can aim a request at Redis.
      MARGINALD_ALLOW_CALLBACKS: 172.29.71.0/24
      MARGINALD_HEALTH_FILE: /tmp/alive
    tmpfs: [/tmp]
    networks: [store, models]
    depends_on:
      redis: {condition: service_healthy}
    deploy:
      replicas: 2
    healthcheck:
      test: [CMD, sh, -c, "find /tmp/alive -mmin -1 | grep -q ."]
      interval: 10s
      start_period: 20s

  # Jobs reach it as http://callback:8100/log-density.
  callback:
    <<: *marginald
    command: [uvicorn, --app-dir, examples, "callback:app", --host, 0.0.0.0, --port, "8100"]
    networks: [models]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8100/docs')"]
      interval: 10s

networks:
  store:
    internal: true
  models:
    ipam:
      config: [{subnet: 172.29.71.0/24}]

volumes:
  jobs:
