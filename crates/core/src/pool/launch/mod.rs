//! Launching: which VM to open, in which zone, and what to do when launches fail.
//!
//! An *offering* is a VM type in a zone. A failed start puts its offering *in doubt*, and the pool
//! then backs off from it. Only a success clears the doubt.

pub(crate) mod failures;
mod offerings;
pub(crate) mod opening;
pub(crate) mod ports;
pub(crate) mod replan;
pub(crate) mod zones;

pub use offerings::Failure;
pub(crate) use offerings::Offerings;
