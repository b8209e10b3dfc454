//! The built binary, driven from outside. Tests that need another program are ignored, and say which.
#![allow(clippy::unwrap_used)]

mod access;
mod advise;
mod api;
mod auto;
mod backup;
mod bad_input;
mod certificates;
mod cli;
mod client;
mod crash;
mod daemon;
mod disk;
mod example;
mod filters;
mod history;
mod limits;
mod moves;
mod operate;
mod power;
mod providers;
mod queue;
mod readme;
mod ready;
mod reload;
#[cfg(feature = "etcd")]
mod replicas;
mod revocation;
mod simulate;
mod storage;
mod traces;
mod trouble;
mod watch;
mod web;
