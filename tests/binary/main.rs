//! The built binary, driven from outside. Tests that need another program are ignored, and say which.
#![allow(clippy::unwrap_used)]

mod api;
mod bad_input;
mod cli;
mod crash;
mod daemon;
mod operate;
mod providers;
mod readme;
mod settings;
mod simulate;
mod storage;
mod traces;
mod watch;
