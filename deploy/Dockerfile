# From the repository's root: docker build -f deploy/Dockerfile -t fleetfit .
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends protobuf-compiler libprotobuf-dev
WORKDIR /src
COPY . .
RUN cargo build --release --locked --features etcd --bin fleetfit

# For kubernetes/etcd.yaml: docker build -f deploy/Dockerfile --target etcd -t fleetfit-etcd .
FROM debian:bookworm-slim AS etcd
RUN apt-get update && apt-get install -y --no-install-recommends etcd-server etcd-client \
    && rm -rf /var/lib/apt/lists/*
USER 10001:10001
ENTRYPOINT ["etcd"]

FROM debian:bookworm-slim
# The daemon logs in to VMs with ssh, to run tasks there.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates openssh-client \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/lib/fleetfit fleetfit \
    && install -d -o fleetfit -g fleetfit -m 700 /var/lib/fleetfit
COPY --from=build /src/target/release/fleetfit /usr/local/bin/
USER 10001:10001
WORKDIR /var/lib/fleetfit
# On these addresses the daemon refuses to start until it is given tokens or a client authority.
ENV FLEETFIT_LISTEN=0.0.0.0:50051 FLEETFIT_HTTP_LISTEN=0.0.0.0:9151 FLEETFIT_DATA_DIR=/var/lib/fleetfit
VOLUME /var/lib/fleetfit
EXPOSE 50051 9151
ENTRYPOINT ["fleetfit"]
CMD ["serve"]
