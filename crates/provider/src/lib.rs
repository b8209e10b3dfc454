//! The clouds that fleetfit rents VMs from.
