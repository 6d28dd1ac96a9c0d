# A scheduler and two workers, with PostgreSQL and Redis. In this folder:
#   docker compose --env-file secrets.env up --build
name: freshet

x-freshet: &freshet
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  env_file: secrets.env
  environment:
    FRESHET_DATABASE_URL: postgres://freshet:${POSTGRES_PASSWORD:?set it in secrets.env}@postgres:5432/freshet?sslmode=disable
    FRESHET_REDIS_URL: redis://redis:6379
    FRESHET_LISTEN: ":8080"
  volumes:
    - ${CONFIG:-./kubernetes/base/freshet.yaml}:/etc/freshet/freshet.yaml:ro
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}
  read_only: true
  tmpfs: ["/tmp:mode=1777,size=1g"] # large replication files pass through it
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 40s # longer than shutdown_grace

services:
  scheduler:
    <<: *freshet
    command: [scheduler]
    ports: ["127.0.0.1:8080:8080"]

  worker:
    <<: *freshet
    command: [worker]
    deploy:
      replicas: 2

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: freshet
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in secrets.env}
    ports: ["127.0.0.1:${POSTGRES_PORT:-5433}:5432"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    shm_size: 256m
    healthcheck:
      # Over TCP, because the image first runs a server that has only a socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=freshet]
      interval: 2s
      retries: 30
    restart: unless-stopped

  redis:
    image: redis:7
    # PostgreSQL knows what is owed, so Redis needs no volume.
    command: [redis-server, --save, "", --maxmemory-policy, noeviction]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  postgres:
