# A sample legacy service that can be reached only through three gossiping sidecars, and a token service.
# docs/deploying.md walks through it.
#
#   docker compose up --build --detach
#   TOKEN=$(docker compose run --rm -T mint --subject alice --scope read)
#   curl -H "Authorization: Bearer $TOKEN" http://127.0.0.1:8081/notes

x-build: &build
  context: .
  # Passed on from the environment, if they are set there.
  args: [RUST_IMAGE, BASE_IMAGE, PROFILE, GUIDED]

x-locked: &locked
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-sidecar: &sidecar
  <<: *locked
  image: capgate:local
  restart: unless-stopped
  depends_on:
    keys: {condition: service_completed_successfully}
    legacy: {condition: service_started}
    redis: {condition: service_started}
  networks:
    front:
    back:
    fleet: {aliases: [mesh]}

services:
  # Makes the keys on the first start. Sidecars see only the `shared` volume.
  keys:
    build: {<<: *build, target: shell}
    image: capgate:local-shell
    read_only: true
    network_mode: none
    command: [sh, /compose/make-keys.sh]
    volumes:
      - ./deploy/compose:/compose:ro
      - shared:/shared
      - private:/private

  legacy:
    <<: *locked
    build: *build
    image: capgate:local
    restart: unless-stopped
    command: [demo, --service-only, "0.0.0.0:7080"]
    healthcheck:
      test: [CMD, capgate, health, --url, "http://127.0.0.1:7080/"]
    networks: [back]

  redis:
    image: ${REDIS_IMAGE:-redis:7-alpine}
    restart: unless-stopped
    command: [redis-server, --dir, /data, --appendonly, "yes", --appendfsync, always, --protected-mode, "no"]
    volumes: ["redis:/data"]
    networks: [fleet]

  sidecar-1:
    <<: *sidecar
    ports: ["127.0.0.1:${PORT_1:-8081}:8080"]
    volumes: ["shared:/etc/capgate:ro", "state-1:/var/lib/capgate"]

  sidecar-2:
    <<: *sidecar
    ports: ["127.0.0.1:${PORT_2:-8082}:8080"]
    volumes: ["shared:/etc/capgate:ro", "state-2:/var/lib/capgate"]

  sidecar-3:
    <<: *sidecar
    ports: ["127.0.0.1:${PORT_3:-8083}:8080"]
    volumes: ["shared:/etc/capgate:ro", "state-3:/var/lib/capgate"]

  authority:
    <<: *locked
    image: capgate:local
    restart: unless-stopped
    command: [authority, --config, /etc/capgate/authority.toml]
    depends_on:
      keys: {condition: service_completed_successfully}
      legacy: {condition: service_started}
    healthcheck:
      test: [CMD, capgate, health, --url, "http://127.0.0.1:8090/v1/health"]
    networks: [front, fleet]
    ports: ["127.0.0.1:${AUTHORITY_PORT:-8090}:8090"]
    volumes: ["shared:/etc/capgate:ro", "private:/private:ro", "authority:/var/lib/capgate"]

  # Not started by `up`.
  mint:
    <<: *locked
    image: capgate:local
    profiles: [tools]
    network_mode: none
    entrypoint: [capgate, token, mint, --key, /private/issuer.key]
    volumes: ["shared:/etc/capgate:ro", "private:/private:ro"]

networks:
  front:
  back: {internal: true}
  fleet: {internal: true}

volumes:
  authority:
  shared:
  private:
  redis:
  state-1:
  state-2:
  state-3:
