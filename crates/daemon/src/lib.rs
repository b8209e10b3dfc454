//! fleetfit's engine, reconciler and gRPC services.
