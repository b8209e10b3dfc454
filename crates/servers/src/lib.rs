//! Game servers that are started before they are needed, so that a matchmaker can *claim* one and use it at once.
//!
//! A server is a [warm task](fleetfit_tasks::Warm), and so this crate is a layer above tasks. A claimed server is a
//! *session*.
//!
//! - A *kind* is one `[servers.NAME]` table. Its *build* is the part that decides what a server runs.
//! - A *lane* is one kind in one pool, and keeps a number of unclaimed servers ready there.
//! - The [`Roster`] is the state machine. It does no I/O, and keeps its records in the fleet's own journal.
//! - [`Servers`] is what the daemon's services call.
//!
//! This crate is internal to fleetfit, and may change in any release.

mod claim;
mod engine;
mod error;
mod kind;
mod lift;
mod prepare;
mod roster;
mod service;

#[doc(hidden)]
pub use {
    claim::{ClaimRequest, Session},
    engine::{Engine, Scope, Work},
    error::{Error, ErrorKind},
    lift::Lifted,
    prepare::Prepared,
    roster::{Failure, LaneStatus, Phase, Roster, ServerView},
    service::Servers,
};
