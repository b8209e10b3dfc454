//! Instances that may be running, and are none of the fleet's VMs. They count towards limits and
//! money as VMs do, until they are seen gone.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Name, Timestamp, VmType};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stray {
    pub id: StrayId,
    pub pool: Name,
    /// Orders the fleet's strays by when they were found.
    pub serial: u64,
    pub kind: StrayKind,
    /// The pool's dearest, if the fleet has no record of the VM.
    pub vm_type: Arc<VmType>,
    pub address: Name,
    /// A lost VM's launch, or else when it was first listed. It is paid for from then.
    pub since: Timestamp,
    /// Why it is a stray.
    pub reason: Name,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct StrayId {
    /// What the instance is marked with. It need not be an id that a fleet could make.
    pub vm_id: Name,
    pub provider_id: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum StrayKind {
    /// Its jobs have been told that it is gone, but the provider has not said so.
    Lost,
    /// A second instance of a live VM.
    Duplicate,
    /// An instance of a VM that has ended.
    Orphan,
    /// Not in this fleet's history, and perhaps running jobs. It is the one kind that is kept.
    Stranger,
    /// A stranger that an operator has closed.
    Dismissed,
}

impl Stray {
    pub fn is_kept(&self) -> bool {
        self.kind == StrayKind::Stranger
    }
}
