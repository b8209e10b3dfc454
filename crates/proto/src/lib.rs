//! fleetfit's gRPC messages, clients and servers.
