//! A *stray* is a cloud instance that may be running, but is none of the fleet's VMs. Strays count towards limits and
//! spending as VMs do, until they are seen to be gone.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Name, Timestamp, VmType};

/// A cloud instance that may be running and costing money, but is none of the fleet's VMs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stray {
    pub id: StrayId,
    pub pool: Name,
    /// Orders the fleet's strays by when they were found.
    pub serial: u64,
    pub kind: StrayKind,
    /// The VM's type, or the pool's most expensive type if the fleet has no record of the VM.
    pub vm_type: Arc<VmType>,
    pub address: Name,
    /// When the fleet starts to count its cost: at the launch for a lost VM, and otherwise when it was first listed.
    pub since: Timestamp,
    /// Why it is a stray.
    pub reason: Name,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct StrayId {
    /// The VM id that the instance is marked with. It may be any text, and not a valid [`VmId`](crate::VmId).
    pub vm_id: Name,
    pub provider_id: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum StrayKind {
    /// A VM whose jobs have been told that it is gone, though the provider has not confirmed that.
    Lost,
    /// A second instance of a live VM.
    Duplicate,
    /// An instance of a VM that has ended.
    Orphan,
    /// An instance that is not in this fleet's history. It may be running jobs, so it is the only kind that is not
    /// stopped automatically.
    Stranger,
    /// A stranger that an operator has closed.
    Dismissed,
}

impl Stray {
    pub fn is_kept(&self) -> bool {
        self.kind == StrayKind::Stranger
    }
}
