//! fleetfit's daemon: the engine that decides, the reconciler that acts, and the gRPC services.

mod api;
mod clock;
pub mod config;
mod engine;
mod latest;
mod node;
mod reconciler;
mod server;

pub use clock::Clock;
pub use engine::{Engine, EngineSettings, Turn, Unavailable};
pub use node::{Node, NodeError, PoolRuntime};
pub use server::{ServeError, Server};
