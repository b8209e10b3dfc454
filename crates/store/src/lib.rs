//! fleetfit's durable journal and snapshots.
