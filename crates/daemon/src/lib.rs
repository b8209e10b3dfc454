//! fleetfit's daemon: the engine that decides, the reconciler that acts, and the services around them.

mod access;
mod api;
mod clock;
pub mod config;
mod engine;
#[cfg(feature = "etcd")]
mod etcd;
mod fleet_id;
mod latest;
mod metrics;
mod node;
pub mod offline;
mod reconciler;
mod server;
mod web;

pub use access::read_secret;
pub use clock::Clock;
pub use engine::{Engine, EngineSettings, Turn, Unavailable};
pub use metrics::Metrics;
pub use node::{Node, NodeError, PoolRuntime};
pub use server::{Handle, ServeError, Server};
