//! Tasks: commands that the daemon runs to completion, even if their callers go away.
//!
//! A *submission* is one task, or an array of them. Each *attempt* at a task holds one job. This crate is thus a layer
//! above placement, and the core knows nothing of it.
//!
//! - [`Books`] (*the books*, in these comments) is the state machine. It does no I/O, and keeps its records in the
//!   fleet's own journal.
//! - The *executor* acts on what the books have committed, through one connection to each VM.
//! - The *store* holds inputs, logs and outputs, in a folder or a bucket.
//! - [`Tasks`] puts these together, and is what the daemon's services call.
//!
//! This crate is internal to fleetfit, and may change in any release.

mod books;
mod engine;
mod error;
mod executor;
mod indices;
mod request;
mod secrets;
mod service;
mod store;
mod task;
mod warm;
mod workspace;

#[doc(hidden)]
pub use {
    books::{
        Books, Filter, Listing, Readings, Submitted, Summary, TaskView, WarmView,
        held_after_restore,
    },
    engine::{Engine, Work},
    error::{Error, ErrorKind},
    executor::{Access, Dial, Dialler, Pipes},
    indices::Indices,
    request::{Request, Step},
    secrets::Sealer,
    service::{LogCursor, Outputs, Parts, Tasks},
    store::{Objects, open_store},
    task::{Attempt, Cause, Counts, End, State, Task},
    warm::{Address, Contact, SharedInputs, Warm},
    workspace::{Delivered, Input, Output, Receipt, StepEnd, Wiring, Workspace},
};
