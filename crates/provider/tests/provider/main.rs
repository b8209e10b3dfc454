//! Every provider, against the one conformance suite and its own quirks.
#![allow(clippy::unwrap_used)]

mod clouds;
mod command;
mod conformance;
mod ec2;
mod local;
mod logs;
mod mock;
mod qemu;
