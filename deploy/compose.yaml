# One daemon with mock VMs, and Prometheus. In this directory:
#   ./make-secrets.sh secrets fleetfit
#   chmod 644 secrets/{ca.crt,server.*,*.token}   # for the containers' users; the directory stays private
#   docker compose up --build
name: fleetfit

services:
  fleetfit:
    build: { context: .., dockerfile: deploy/Dockerfile }
    image: fleetfit
    working_dir: /run # where the settings' secrets/ is found
    environment:
      FLEETFIT_CONFIG: /etc/fleetfit/secure.toml
    volumes: ["./config:/etc/fleetfit:ro", "fleet:/var/lib/fleetfit"]
    secrets: [server.crt, server.key, read.token, place.token, admin.token]
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9151:9151"]
    ulimits: { nofile: 65536 }
    read_only: true
    tmpfs: [/tmp] # for the short-lived keys with which the daemon logs in to VMs
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes: ["./prometheus:/etc/prometheus:ro", "metrics:/prometheus"]
    secrets: [ca.crt, read.token]
    ports: ["127.0.0.1:9090:9090"] # it has no authentication
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  fleet:
  metrics:

secrets:
  ca.crt: { file: secrets/ca.crt }
  server.crt: { file: secrets/server.crt }
  server.key: { file: secrets/server.key }
  read.token: { file: secrets/read.token }
  place.token: { file: secrets/place.token }
  admin.token: { file: secrets/admin.token }
