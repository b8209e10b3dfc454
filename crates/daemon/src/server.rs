//! Puts the daemon together: the store, the node and the listening socket.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_proto::server::fleet_service_server::{self, FleetServiceServer};
use fleetfit_proto::server::placement_service_server::{self, PlacementServiceServer};
use fleetfit_proto::{DESCRIPTORS, MAX_REQUEST_BYTES};
use fleetfit_store::{Recovered, SledStore};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;

use crate::api::Api;
use crate::config::{Config, ConfigError};
use crate::{Clock, Node, NodeError};

/// How long a shutdown waits for calls in flight, and for clients that have stopped reading.
const GRACE: Duration = Duration::from_secs(3);
const KEEPALIVE: Duration = Duration::from_secs(30);
const SERVICES: [&str; 3] =
    ["", placement_service_server::SERVICE_NAME, fleet_service_server::SERVICE_NAME];

/// A daemon that has recovered its fleet and holds its port.
pub struct Server {
    config: Config,
    listener: TcpListener,
    node: Node,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    #[error(
        "cannot listen on {0}: the port is already in use; stop what is using it, or choose another with --listen"
    )]
    PortInUse(SocketAddr),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    #[error("the data directory {0} {1}")]
    Store(String, fleetfit_store::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Refused(fleetfit_core::Refusal),
    #[error("the gRPC server failed: {0}")]
    Transport(#[from] tonic::transport::Error),
}

impl Server {
    pub async fn start(config: Config) -> Result<Self, ServeError> {
        let listener =
            TcpListener::bind(config.listen).await.map_err(|cause| match cause.kind() {
                std::io::ErrorKind::AddrInUse => ServeError::PortInUse(config.listen),
                _ => ServeError::Listen(config.listen, cause),
            })?;
        let blame = |cause: NodeError| blame(&config, cause);
        let store = Arc::new(SledStore::open(&config.data_dir).map_err(|e| blame(e.into()))?);
        let recovered =
            Recovered::read(store, config.engine.retention).await.map_err(|e| blame(e.into()))?;
        let (revision, replayed) = (recovered.end.revision, recovered.replayed);
        tracing::info!(revision, replayed, data_dir = %config.data_dir.display(), "recovered the fleet");

        let mut pools = Vec::new();
        for pool in &config.pools {
            pools.push(pool.connect(&config.data_dir).await?);
        }
        let node = Node::start(recovered, config.engine.clone(), Clock::system(), rand::make_rng());
        let mut node = node.await.map_err(blame)?;
        node.configure(&pools).await.map_err(blame)?;
        Ok(Self { config, listener, node })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.local_addr().unwrap_or(self.config.listen)
    }

    /// Serves until `stop`, then answers what is in flight and ends streams. The VMs keep running.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), ServeError> {
        let closing = CancellationToken::new();
        let api = Api::new(&self.node, closing.clone(), self.config.max_watchers);
        let (mut health, health_service) = tonic_health::server::health_reporter();
        for service in SERVICES {
            health.set_service_status(service, ServingStatus::Serving).await;
        }
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        tracing::info!(address = %self.address(), "serving gRPC");
        let serving = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE))
            .add_service(
                PlacementServiceServer::new(api.clone())
                    .max_decoding_message_size(MAX_REQUEST_BYTES),
            )
            .add_service(FleetServiceServer::new(api).max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(health_service)
            .add_service(reflection().build_v1().expect("valid descriptors"))
            .add_service(reflection().build_v1alpha().expect("valid descriptors"))
            .serve_with_incoming_shutdown(
                TcpIncoming::from(self.listener).with_nodelay(Some(true)),
                closing.cancelled(),
            );
        let mut serving = std::pin::pin!(serving);

        let outcome = tokio::select! {
            ended = &mut serving => return Ok(ended?),
            cause = self.node.failure() => Err(blame(&self.config, cause.into())),
            () = stop => Ok(()),
        };
        tracing::info!("shutting down; the VMs keep running");
        for service in SERVICES {
            health.set_service_status(service, ServingStatus::NotServing).await;
            health.clear_service_status(service).await;
        }
        closing.cancel();
        _ = tokio::time::timeout(GRACE, serving).await;
        outcome
    }
}

fn blame(config: &Config, cause: NodeError) -> ServeError {
    match cause {
        NodeError::Store(cause) => ServeError::Store(config.data_dir.display().to_string(), cause),
        NodeError::Refused(refusal) => ServeError::Refused(refusal),
    }
}
