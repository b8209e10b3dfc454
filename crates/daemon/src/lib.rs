//! fleetfit's daemon: the engine that decides, the reconciler that acts, and the services around them.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use fleetfit_daemon::Server;
//! use fleetfit_daemon::config::{Config, Flags};
//!
//! let (folder, mut flags) = (tempfile::tempdir()?, Flags::default());
//! flags.text = "listen = '127.0.0.1:0'\nhttp_listen = '127.0.0.1:0'";
//! flags.data_dir = Some(folder.path().into());
//! let (server, handle) = Server::bind(Config::load_with(&flags, std::iter::empty())?).await?;
//! handle.stop(); // at any time, and from anywhere
//! server.run().await?;
//! # Ok(()) }
//! ```

mod access;
mod adviser;
mod api;
mod aside;
mod clock;
mod engine;
#[cfg(feature = "etcd")]
mod etcd;
mod latest;
mod metrics;
mod node;
pub mod offline;
mod pool_runtime;
mod reconciler;
mod server;
mod web;

pub use clock::Clock;
pub use config::credentials::read_secret;
pub use engine::{Engine, EngineSettings, Turn, Unavailable};
pub use fleetfit_config as config;
pub use metrics::Metrics;
pub use node::{Node, NodeError};
pub use pool_runtime::PoolRuntime;
pub use server::{Handle, ServeError, Server};
