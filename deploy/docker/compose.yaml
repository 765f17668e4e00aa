# dtomo certificates tls
# DATA=/path/to/scans OWNER="$(id -u):$(id -g)" docker compose up --build --scale worker=4
# docker compose exec scheduler dtomo submit /data/scan.h5 /data/scan.zarr --scheduler tls://scheduler:8786
#
# No port is published. The dashboard is on the loopback of the scheduler's container.
x-dtomo: &dtomo
  image: dtomo
  user: ${OWNER:-1000:1000}
  init: true
  restart: unless-stopped
  environment:
    DTOMO_TLS: /tls
  volumes:
    - ./tls:/tls:ro
    - ${DATA:-./data}:/data

services:
  scheduler:
    <<: *dtomo
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: [serve, --host, scheduler, --workers, "0", --state, /data/.dtomo-state]
  worker:
    <<: *dtomo
    command: [worker, "tls://scheduler:8786"]
    depends_on: [scheduler]
