//! A *warm* task starts before it is needed. It says when it is ready, and is later handed a *payload*.
//!
//! A layer above tasks, such as game servers, starts warm tasks and decides what each is for. A warm task is never
//! retried, and it runs even if the store is full or failing. These types are a stored format, under the rules in
//! `task.rs`.

use fleetfit_core::{Name, Timestamp};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::store::Blob;

/// The extra part of a request for a warm task.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warm {
    /// If true, the task is ready once it has made its ready file. If false, once it has bound all of its ports.
    pub waits_for_file: bool,
    pub address: Address,
    pub inputs: Option<SharedInputs>,
}

/// Which address to report for a warm task, once it is ready.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Address {
    #[default]
    Public,
    /// The address at which the daemon reaches the task's VM.
    Own,
    Fixed(Name),
}

/// An archive that is stored once for many warm tasks, in a folder of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharedInputs {
    pub(crate) folder: Name,
    pub(crate) blob: Blob,
}

/// How far a warm task has got.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Warmth {
    /// When the task became ready, and at which address.
    pub(crate) ready: Option<(Timestamp, Name)>,
    pub(crate) is_handed: bool,
    /// The payload to hand over. It is kept only until the VM has it.
    pub(crate) payload: Option<ByteBuf>,
    /// Why the layer above stopped the task. Empty if it has not.
    pub(crate) why_stopped: Name,
    #[serde(skip)]
    pub(crate) contact: Contact,
}

/// Whether the daemon is in touch with a warm task's VM, and so whether the task's recorded state is current.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Contact {
    /// The VM has not been asked since this daemon began to lead.
    #[default]
    NotYet,
    Good,
    LostAt(Timestamp),
}
