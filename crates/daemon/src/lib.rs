//! fleetfit's daemon: the engine that decides, the reconciler that acts, and the services around them.

mod access;
mod api;
mod clock;
mod engine;
#[cfg(feature = "etcd")]
mod etcd;
mod latest;
mod metrics;
mod node;
pub mod offline;
mod reconciler;
mod server;
mod web;

pub use clock::Clock;
pub use config::credentials::read_secret;
pub use engine::{Engine, EngineSettings, Turn, Unavailable};
pub use fleetfit_config as config;
pub use metrics::Metrics;
pub use node::{Node, NodeError, PoolRuntime};
pub use server::{Handle, ServeError, Server};
