# Put the two required values in a file named .env, then:
#   docker compose up --detach --scale worker=3
# docs/operations.md has the rest.

x-curvecheck: &curvecheck
  build: .
  init: true
  restart: unless-stopped
  depends_on:
    redis:
      condition: service_healthy
  # Any other CURVECHECK_ setting in .env reaches the containers too.
  env_file:
    - path: .env
      required: false
  environment:
    CURVECHECK_REDIS_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD to the output of openssl rand -hex 32}@redis:6379/0
    CURVECHECK_API_KEYS: ${CURVECHECK_API_KEYS:?set CURVECHECK_API_KEYS to name:secret}

services:
  redis:
    image: redis:7.2-alpine
    restart: unless-stopped
    command:
      - redis-server
      - --requirepass
      - ${REDIS_PASSWORD:?set REDIS_PASSWORD to the output of openssl rand -hex 32}
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --save
      - ""
      - --maxmemory
      - ${REDIS_MAXMEMORY:-2gb}
      - --maxmemory-policy
      - noeviction
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD to the output of openssl rand -hex 32}
    volumes:
      - redis-data:/data
    healthcheck:
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 5s
      timeout: 3s
      retries: 12

  api:
    <<: *curvecheck
    command: [curvecheck, api, --host, 0.0.0.0, --port, "8000"]
    # Plain HTTP, so this machine only: put a TLS proxy in front.
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 15s
      timeout: 5s
      start_period: 30s

  worker:
    <<: *curvecheck
    command: [curvecheck, worker, --workers, "${WORKER_PROCESSES:-2}"]
    healthcheck:
      test: [CMD, python, -m, worker.health]
      interval: 30s
      timeout: 10s
      start_period: 60s

volumes:
  redis-data:
