//! The stores, and the journal on top of them.
#![allow(clippy::unwrap_used)]

mod conformance;
mod journal;
mod sled_files;
