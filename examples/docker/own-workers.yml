# docker compose build
# docker compose -f docker-compose.yml -f examples/docker/own-workers.yml up -d
services:
  worker:
    image: ${HJPROX_IMAGE:-hjprox}-worker
    build:
      context: examples
      dockerfile: docker/Dockerfile
      args:
        HJPROX_IMAGE: ${HJPROX_IMAGE:-hjprox}
