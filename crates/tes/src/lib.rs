//! The GA4GH Task Execution Service API (TES), version 1.1, through which workflow engines send their tasks.
//!
//! A TES task becomes one task of fleetfit's with a [workspace](fleetfit_tasks::Workspace), and each of its *executors*
//! becomes a step. This layer keeps nothing: the task carries its own TES document, and every reply is worked out from that.
//!
//! This crate is a part of fleetfit's insides, and may change in any release.

mod call;
mod class;
mod demand;
mod document;
mod error;
mod service;
mod view;
mod workspace;

#[doc(hidden)]
pub use {
    call::{Call, is_tes_path},
    error::Error,
    service::{MAX_BODY_BYTES, Tes},
};
