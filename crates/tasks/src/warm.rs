//! A *warm* task starts before it is needed. It says when it is ready, and is later handed a *payload*.
//!
//! A layer above tasks starts these, and decides what each is for. One is never tried again, and neither a full
//! store nor a failing one keeps it from running. These types are stored, as those of `task.rs` are.

use fleetfit_core::{Name, Timestamp};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::store::Blob;

/// What a request for a warm task has besides the usual.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warm {
    /// It is ready once it has made a file. Otherwise it is ready once it has bound all of its ports.
    pub waits_for_file: bool,
    pub address: Address,
    pub inputs: Option<SharedInputs>,
}

/// Which address to find for it, once it is ready.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Address {
    #[default]
    Public,
    /// The one at which the daemon reaches its VM.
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
    /// When it became ready, and at which address.
    pub(crate) ready: Option<(Timestamp, Name)>,
    pub(crate) is_handed: bool,
    /// It is kept only until the VM has it.
    pub(crate) payload: Option<ByteBuf>,
    /// Empty unless the layer above has stopped it.
    pub(crate) why_stopped: Name,
    #[serde(skip)]
    pub(crate) contact: Contact,
}

/// Whether what the books say of a warm task is still known to be true.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Contact {
    /// Its VM has not been asked since this daemon began to lead.
    #[default]
    NotYet,
    Good,
    LostAt(Timestamp),
}
