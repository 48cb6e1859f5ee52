# A durable Redis, a one-off index build and two replicas, on ports 8001 and 8002:
#
#   STACKPPR_ADMIN_TOKEN=choose-a-secret docker compose up

x-replica: &replica
  build: .
  command: [serve]
  environment:
    STACKPPR_REDIS: redis://redis:6379/0
    # The server refuses to start with no token. Requiring one here would also stop `down` and
    # `logs`, since Compose fills in variables for every command.
    STACKPPR_ADMIN_TOKEN: ${STACKPPR_ADMIN_TOKEN:-}
    STACKPPR_WRITE_TOKEN: ${STACKPPR_WRITE_TOKEN:-}
    STACKPPR_READ_TOKEN: ${STACKPPR_READ_TOKEN:-}
  volumes: ["data:/data", "kernels:/kernels"]
  depends_on:
    redis: {condition: service_healthy}
    index: {condition: service_completed_successfully}
  restart: unless-stopped
  stop_grace_period: 40s # longer than the server's --drain-timeout

services:
  redis:
    image: redis:7-alpine
    command:
      [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
    restart: unless-stopped

  index:
    build: .
    # Only the first time: building again would replace the graph, and its updates with it.
    entrypoint: [sh, -c]
    command:
      - test -d /data/graphs/books || stackppr build /input/edges --data /data --graph books
    volumes:
      - data:/data
      - kernels:/kernels
      - ./examples/les-miserables.csv:/input/edges:ro
    healthcheck: {disable: true}

  replica-1:
    <<: *replica
    ports: ["127.0.0.1:8001:8000"]

  replica-2:
    <<: *replica
    ports: ["127.0.0.1:8002:8000"]

volumes:
  data:
  kernels:
  redis:
