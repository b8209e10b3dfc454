//! fleetfit's trace reader and simulator.

mod bounds;
pub mod trace;

pub use bounds::Bounds;
