//! fleetfit's trace reader and simulator.

pub mod trace;
