//! fleetfit's trace reader and simulator.
