# A coordinator and three workers on one machine. docs/deployment.md describes it.
#
#   docker compose up                       serves a sample
#   CBPIR_DATA=folder docker compose up     serves your files
#   docker compose run --rm client get KEY  fetches a value
#   docker compose run --rm -T client load --rate 5,10,20 --report - > load.html
#                                           measures it, and keeps the report on the host
#
# With `--db NAME` in CBPIR_BUILD_FLAGS, the files are served beside the store's other databases.

x-container: &container
  image: ${CBPIR_IMAGE:-cbpir:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-settings: &settings
  CBPIR_STORE: /var/lib/cbpir
  CBPIR_CLUSTER_TOKEN_FILE: /run/cbpir/cluster-token
  # Docker kills a container ten seconds after it asks it to stop.
  CBPIR_TIMEOUTS__DRAIN: 3s

x-server: &server
  <<: *container
  restart: on-failure
  volumes:
    - store:/var/lib/cbpir:ro
    - token:/run/cbpir:ro
  healthcheck:
    test: [CMD, cbpir, status, --ready]
    interval: 2s
    timeout: 10s
    retries: 5
    # Loading a large database takes minutes.
    start_period: 30m

services:
  token:
    <<: *container
    # All services run the image that this one builds.
    build:
      context: .
      args:
        BUILD_IMAGE: ${CBPIR_BUILD_IMAGE:-rust:1-slim-bookworm}
        RUNTIME_IMAGE: ${CBPIR_RUNTIME_IMAGE:-debian:bookworm-slim}
    network_mode: none
    working_dir: /run/cbpir
    entrypoint:
      - sh
      - -ec
      - |
        umask 077
        test -s cluster-token || head -c 30 /dev/urandom | base64 >cluster-token
    volumes:
      - token:/run/cbpir

  seed:
    <<: *container
    depends_on:
      token: { condition: service_completed_successfully }
    network_mode: none
    init: true
    # The script leaves root at once, and keeps only the right to read files of any owner.
    user: root
    cap_add: [SETUID, SETGID, DAC_OVERRIDE]
    entrypoint: [sh, /compose/seed.sh]
    environment:
      CBPIR_STORE: /var/lib/cbpir
      DATA_NAME: ${CBPIR_DATA:-}
      BUILD_FLAGS: ${CBPIR_BUILD_FLAGS---list-keys}
    volumes:
      - store:/var/lib/cbpir
      - ./deploy/compose:/compose:ro
      - type: bind
        source: ${CBPIR_DATA:-./deploy/compose}
        target: /data
        read_only: true
        bind: { create_host_path: false }

  worker:
    <<: *server
    depends_on:
      seed: { condition: service_completed_successfully }
    command: [worker, --listen, "0.0.0.0:7701"]
    environment:
      <<: *settings
      CBPIR_URL: http://127.0.0.1:7701
    deploy:
      replicas: 3

  coordinator:
    <<: *server
    depends_on:
      worker: { condition: service_started }
    command: [coordinator, --listen, "0.0.0.0:7700", --discover, "http://worker:7701"]
    environment: *settings
    ports:
      - 127.0.0.1:${CBPIR_PORT:-7700}:7700

  client:
    <<: *container
    profiles: [client]
    environment:
      CBPIR_URL: http://coordinator:7700
      # `status` sends the token only to the address that its settings listen on.
      CBPIR_LISTEN: coordinator:7700
      CBPIR_CLUSTER_TOKEN_FILE: /run/cbpir/cluster-token
      XDG_CACHE_HOME: /tmp
    volumes:
      - token:/run/cbpir:ro
    tmpfs: [/tmp]
    # Otherwise Docker would write every value that is fetched to a log on the disk.
    logging: { driver: none }

volumes:
  store:
  token:
