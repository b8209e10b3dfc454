//! The GA4GH Task Execution Service API (TES), version 1.1, through which workflow engines send their tasks.
//!
//! A TES task becomes one fleetfit task with a [workspace](fleetfit_tasks::Workspace), and each of its *executors*
//! becomes a step. This layer has no state: the task carries its own TES document, and every reply is worked out from
//! the task.
//!
//! This crate is internal to fleetfit, and may change in any release.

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
