# docs/operations.md has the steps. Set REDIS_PASSWORD and SITE_FOLDER in .env, and make a token first.
x-logging: &logging
  driver: json-file
  options:
    max-size: 20m
    max-file: "5"

x-stopewatch: &stopewatch
  build: .
  image: stopewatch
  init: true
  logging: *logging
  restart: unless-stopped
  environment:
    STOPEWATCH_REDIS_URL: redis://:${REDIS_PASSWORD:?set it to random letters and digits}@redis:6379
  env_file:
    - path: secrets.env  # webhook secrets
      required: false
  volumes:
    - ${SITE_FOLDER:?set it to the folder that holds site.toml}:/site:ro
    - data:/data
    - cache:/cache
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7-alpine
    logging: *logging
    restart: unless-stopped
    command: ["redis-server", "--port", "6379", "--save", "", "--tcp-keepalive", "15", "--requirepass", "${REDIS_PASSWORD:?set it to random letters and digits}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it to random letters and digits}
    healthcheck:
      test: ["CMD-SHELL", "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 5s

  api:
    <<: *stopewatch
    command: ["stopewatch", "api", "/site/site.toml", "--data", "/data", "--host", "0.0.0.0", "--port", "8000"]
    ports:
      - ${PUBLISH:-127.0.0.1:8000}:8000
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/health/live')"]
      interval: 10s

  assimilator:
    <<: *stopewatch
    command: ["stopewatch", "assimilator", "/site/site.toml", "--data", "/data"]
    stop_grace_period: 20s
    healthcheck:
      test: ["CMD-SHELL", "find /data/run/heartbeat.json -newermt '10 seconds ago' | grep -q ."]
      interval: 10s
      start_period: 60s

  worker:
    <<: *stopewatch
    command: ["stopewatch", "worker", "--cache", "/cache/arrays"]
    volumes:
      - cache:/cache
    deploy:
      replicas: 2
    healthcheck:
      test: ["CMD", "python", "-c", "import os, redis, rq, socket; r = redis.from_url(os.environ['STOPEWATCH_REDIS_URL']); assert socket.gethostname() in [w.hostname for w in rq.Worker.all(r)]"]
      interval: 30s
      start_period: 60s

  # These two run once, when asked for: docker compose run --rm NAME
  first-token: &tool
    build: .
    image: stopewatch
    profiles: [tools]
    logging: *logging
    command: ["stopewatch", "token", "create", "first", "--scope", "ingest", "--scope", "read", "--scope", "operate", "--data", "/data"]
    volumes:
      - data:/data
      - ${BACKUP_FOLDER:-backups}:/backups

  backup:
    <<: *tool
    command: ["sh", "-c", "stopewatch backup --data /data --out /backups/$$(date -u +%Y-%m-%dT%H%M%S).tar"]

volumes:
  backups:
  data:
  cache:
