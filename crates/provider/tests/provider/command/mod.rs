//! The command provider.
