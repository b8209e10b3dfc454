//! The ids of VMs.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Quoted, Reason, Refusal};

/// The id of a VM. Ids sort in order of opening. The epoch keeps them unique when a restored backup counts again from
/// an old number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct VmId {
    pub number: u64,
    pub epoch: Epoch,
}

impl VmId {
    /// The VM id of a queued job. No VM has this id.
    pub const NONE: Self = Self { number: 0, epoch: Epoch(0) };
    pub(crate) const MAX: Self = Self { number: u64::MAX, epoch: Epoch(u32::MAX) };
}

/// A random number that each run of the daemon draws for itself.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Epoch(pub u32);

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

impl fmt::Display for VmId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "vm-{}-{}", self.number, self.epoch)
    }
}

impl fmt::Debug for VmId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for VmId {
    type Err = Refusal;

    /// Parses an id. Ids are opaque to callers, so text of any other form is reported as an unknown VM.
    fn from_str(text: &str) -> Result<Self, Refusal> {
        if text.is_empty() {
            return Err(Reason::InvalidField.refuse("vm_id is empty; list the VMs to find one"));
        }
        let parse = || {
            let (number, epoch) = text.strip_prefix("vm-")?.split_once('-')?;
            let epoch = Epoch(u32::from_str_radix(epoch, 16).ok()?);
            Some(Self { number: number.parse().ok()?, epoch }).filter(|id| id.to_string() == text)
        };
        parse().ok_or_else(|| unknown_vm(text))
    }
}

pub(crate) fn unknown_vm(id: &str) -> Refusal {
    Reason::UnknownVm.refuse(format!("there is no VM {}; list the VMs to find its id", Quoted(id)))
}
