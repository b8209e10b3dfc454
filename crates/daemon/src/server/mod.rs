//! Puts the daemon together: its sockets, its store, and its terms as the fleet's leader.

mod connections;
mod forward;
mod grpc;
mod http;
mod providers;
#[cfg(feature = "etcd")]
mod replica;
#[cfg(feature = "etcd")]
mod seen;
mod slots;
#[cfg(feature = "etcd")]
mod stand_in;
#[cfg(feature = "etcd")]
mod standby;
#[cfg(feature = "etcd")]
mod takeover;
mod tasks;
mod term;
mod tes;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_proto::current::server::{
    fleet_service_server, placement_service_server, server_service_server, task_service_server,
};
use fleetfit_store::{Recovered, SledStore};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::access::Access;
use crate::api::Api;
use crate::config::{Config, ConfigError};
use crate::latest::Latest;
use crate::web::Timeline;
use crate::{Engine, Metrics};
use providers::Providers;
pub(crate) use tasks::{check_for_tasks, open_for_tasks};

const DEFAULT_HTTP_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9151);
/// How long a shutdown waits for calls in flight, and for clients that have stopped reading.
const GRACE: Duration = Duration::from_secs(3);
const SERVICES: [&str; 5] = [
    "",
    placement_service_server::SERVICE_NAME,
    fleet_service_server::SERVICE_NAME,
    task_service_server::SERVICE_NAME,
    server_service_server::SERVICE_NAME,
];

/// A daemon that has bound its ports. Call [`Server::run`] to serve.
pub struct Server {
    config: Config,
    /// The kinds of game server in `config`, with their secrets and files read.
    servers: Arc<[fleetfit_servers::Prepared]>,
    shared: Arc<Shared>,
    /// The gRPC port's address, and the future that will serve it. This is taken when serving begins.
    grpc: Option<(SocketAddr, futures_util::future::BoxFuture<'static, ()>)>,
    stop: CancellationToken,
    reloads: mpsc::Receiver<Result<Config, ConfigError>>,
    /// The handle to etcd. `None` until the daemon runs as a replica.
    #[cfg(feature = "etcd")]
    cluster: Option<Arc<fleetfit_store::etcd::Cluster>>,
}

/// Controls a running [`Server`].
#[derive(Clone)]
pub struct Handle {
    shared: Arc<Shared>,
    stop: CancellationToken,
    reloads: mpsc::Sender<Result<Config, ConfigError>>,
}

/// What every connection uses.
struct Shared {
    access: Latest<Arc<Access>>,
    /// What is wrong with the store, if anything. While this is set, the daemon reports that it is not ready.
    trouble: Mutex<Option<String>>,
    /// Whether this daemon leads, or forwards to a leader. `None` while it recovers, while the fleet has no leader, and
    /// once it is closing.
    duty: Latest<Option<Duty>>,
    metrics: Arc<Metrics>,
    timeline: Arc<Timeline>,
    tes: Option<fleetfit_tes::Tes>,
    health: HealthReporter,
    closing: CancellationToken,
    connections: TaskTracker,
}

#[derive(Clone)]
enum Duty {
    Lead(Arc<Api>),
    #[cfg_attr(not(feature = "etcd"), expect(dead_code, reason = "only replicas follow"))]
    Follow(Arc<forward::Leader>),
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    #[error(
        "cannot listen on {0}: the port is already in use; stop what is using it, or choose another with {1}"
    )]
    PortInUse(SocketAddr, &'static str),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    #[error("{0} {1}")]
    Store(String, fleetfit_store::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Refused(fleetfit_core::Refusal),
}

impl ServeError {
    pub(crate) fn store(config: &Config, cause: fleetfit_store::Error) -> Self {
        Self::Store(config.store_name(), cause)
    }
}

impl Server {
    /// Binds the ports. Liveness checks are answered from here on, so a long recovery is not mistaken for a hang.
    pub async fn bind(config: Config) -> Result<(Self, Handle), ServeError> {
        // Check the settings for tasks at the start. A standby must not find out that they are wrong only when it takes
        // the lead.
        open_for_tasks(&config)?;
        check_for_tasks(&config)?;
        let servers = tasks::prepare_servers(&config).await?;
        let (health, health_service) = tonic_health::server::health_reporter();
        let (trouble, duty, metrics, timeline, closing, connections) = Default::default();
        let access = Latest::new(Arc::new(Access::load(&config)?));
        let shared = Arc::new(Shared {
            access,
            trouble,
            duty,
            metrics,
            timeline,
            tes: fleetfit_tes::Tes::new(&config)?,
            health,
            closing,
            connections,
        });
        shared.metrics.reload_ok.set(1);
        shared.metrics.set_expiries(&shared.access().expiries);
        shared.set_duty(None).await;

        let (listener, address) = listen(config.listen, "--listen").await?;
        let handler = grpc::Grpc::new(shared.clone(), health_service);
        let grpc = Box::pin(connections::accept(listener, shared.clone(), config.limits, handler));
        match listen(config.http_listen.unwrap_or(DEFAULT_HTTP_LISTEN), "--http-listen").await {
            Ok((listener, address)) => {
                let scheme = if config.tls.is_some() { "https" } else { "http" };
                tracing::info!(url = %format_args!("{scheme}://{address}"), "serving the dashboard and metrics");
                if config.tes.is_some() {
                    tracing::info!(url = %format_args!("{scheme}://{address}/ga4gh/tes/v1"), "serving TES");
                }
                let web = http::Http::new(shared.clone(), address);
                tokio::spawn(connections::accept(listener, shared.clone(), config.limits, web));
            }
            // A second daemon on one machine should not fail because the default HTTP port is taken.
            Err(cause) if config.http_listen.is_none() && config.tes.is_none() => {
                tracing::warn!(%cause, "there is no dashboard, and no metrics")
            }
            Err(cause) => return Err(cause),
        }

        let (stop, (reload, reloads)) = (CancellationToken::new(), mpsc::channel(1));
        let handle = Handle { shared: shared.clone(), stop: stop.clone(), reloads: reload };
        let server = Self {
            config,
            servers,
            shared,
            grpc: Some((address, grpc)),
            stop,
            reloads,
            #[cfg(feature = "etcd")]
            cluster: None,
        };
        Ok((server, handle))
    }

    /// The address of the gRPC port. This tells which port was taken if the settings gave 0.
    pub fn address(&self) -> SocketAddr {
        self.grpc.as_ref().map_or(self.config.listen, |(address, _)| *address)
    }

    /// Serves until [`Handle::stop`], then answers what is in flight and ends streams. The VMs keep running.
    pub async fn run(mut self) -> Result<(), ServeError> {
        #[cfg(feature = "etcd")]
        if let Some(etcd) = self.config.etcd.clone() {
            return self.replicate(&etcd).await;
        }
        let (recovered, mocks) =
            self.recover().await.map_err(|cause| ServeError::store(&self.config, cause))?;
        let mut term = self.begin_term(recovered, Vec::new(), mocks).await?;
        self.serve_grpc();
        let outcome = self.lead(&mut term).await;
        self.close(GRACE).await;
        outcome.map_err(|cause| ServeError::store(&self.config, cause))
    }

    async fn recover(&self) -> fleetfit_store::Result<(Recovered, Providers)> {
        let (path, config) = (self.config.data_dir.clone(), self.config.clone());
        let store = spawn_blocking(move || SledStore::open(&path)).await;
        let store = Arc::new(store.map_err(std::io::Error::other)??);
        let mocks = spawn_blocking(move || Providers::mocks_on_file(&config));
        let recovered = Recovered::read(store, self.config.engine.retention).await?;
        Ok((recovered, mocks.await.map_err(std::io::Error::other)?))
    }

    fn serve_grpc(&mut self) {
        if let Some((address, accept)) = self.grpc.take() {
            tokio::spawn(accept);
            tracing::info!(%address, "serving gRPC");
        }
    }

    async fn close(&self, grace: Duration) {
        tracing::info!("shutting down; the VMs keep running");
        let mut health = self.shared.health.clone();
        for service in SERVICES {
            health.set_service_status(service, ServingStatus::NotServing).await;
            health.clear_service_status(service).await;
        }
        self.shared.closing.cancel();
        self.shared.connections.close();
        _ = tokio::time::timeout(grace, self.shared.connections.wait()).await;
    }
}

impl Handle {
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Offers new settings, or the reason that they could not be read. The outcome is logged.
    pub async fn reload(&self, config: Result<Config, ConfigError>) {
        _ = self.reloads.send(config).await;
    }

    /// Waits until this process leads, and returns its engine.
    pub async fn engine(&self) -> Engine {
        self.shared.duty.wait_for(|duty| Some(duty.as_ref()?.api()?.engine.clone())).await
    }
}

impl Shared {
    fn access(&self) -> Arc<Access> {
        self.access.with(|access| access.clone())
    }

    fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Records what is wrong with the store, and logs it if it has changed.
    async fn set_trouble(&self, trouble: Option<String>) {
        if std::mem::replace(&mut *self.trouble.lock(), trouble.clone()) != trouble {
            match trouble {
                Some(trouble) => tracing::error!("{trouble}"),
                None => tracing::info!("the store works again"),
            }
            self.report_health().await;
        }
    }

    async fn set_duty(&self, duty: Option<Duty>) {
        self.metrics.leader.set(duty.as_ref().and_then(Duty::api).is_some().into());
        self.duty.update(|old| *old = duty);
        self.report_health().await;
    }

    async fn report_health(&self) {
        let in_trouble = self.trouble().is_some();
        self.metrics.store_trouble.set(in_trouble.into());
        let is_ready =
            !in_trouble && self.duty.with(|duty| duty.is_some()) && !self.closing.is_cancelled();
        let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in SERVICES {
            self.health.set_service_status(service, status).await;
        }
    }
}

impl Duty {
    /// The API that this daemon serves as the leader. `None` on a standby.
    fn api(&self) -> Option<&Arc<Api>> {
        let Self::Lead(api) = self else { return None };
        Some(api)
    }
}

async fn listen(
    address: SocketAddr,
    flag: &'static str,
) -> Result<(TcpListener, SocketAddr), ServeError> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound.map(|(address, listener)| (listener, address)).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::AddrInUse => ServeError::PortInUse(address, flag),
        _ => ServeError::Listen(address, cause),
    })
}
