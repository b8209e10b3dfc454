//! What planners return. A plan has no effect until the fleet turns it into events.

use std::sync::Arc;

use crate::{Clearance, JobId, JobSpec, Timestamp, VmId, VmType};

/// Where a job should go.
pub(crate) enum Choice {
    Existing(VmId),
    Open(Offer),
    /// The pool is at a limit. These empty VMs close, and the new VM can open once they are gone.
    GiveWay(Vec<VmId>, Offer),
}

/// A VM that could be opened: its type, where it would launch, and how likely it is to start.
pub(crate) struct Offer {
    pub(crate) vm_type: Arc<VmType>,
    pub(crate) clearance: Clearance,
    pub(crate) prospect: Prospect,
}

/// How likely a launch is to work. The best sorts first. A timestamp is the time of the offering's last failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Prospect {
    /// The offering is not in doubt, or its back-off has ended and this VM may probe it.
    Good,
    /// The offering is in doubt, and is tried only if there is no better one. The one that failed
    /// longest ago sorts first, so a job tries every offering before it tries any twice.
    LastResort(Timestamp),
    /// Another VM is probing the offering, or it has only just failed.
    Blocked(Timestamp),
}

/// Whether a job is getting its first VM, or a replacement.
///
/// While some offering is not in doubt, only a job's first VM may probe one that is. Otherwise two offerings that fail
/// slowly could pass one job back and forth for ever.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Try {
    First,
    Again,
}

/// Something that a pool does without being asked. Jobs are named by their serials.
pub(crate) enum Chore {
    /// No chore yet, so ask again: the search has used up its allowance of work, or has added steps to the backlog.
    LookAgain,
    /// Drain this VM, for this reason.
    Drain(VmId, &'static str),
    /// Put this waiting job on this ready VM, so that it need not wait for its own VM to boot.
    PlaceAgain(u64, VmId),
    /// Take this job out of the queue, and put it here.
    Dequeue(u64, Choice),
    /// Close these empty VMs, so that the limits allow a VM for this job, the first in the queue.
    GiveWay(Vec<VmId>, JobId),
    /// Empty this VM, by asking each of its jobs to move to the VM that is paired with it.
    Vacate(VmId, Vec<(u64, VmId)>),
    /// Empty this VM, by opening this cheaper one and asking these jobs to move there.
    Replace(VmId, Offer, Vec<u64>),
    /// Reserve this place for a running job whose VM is draining.
    Evacuate(u64, Choice),
    /// Ask this job to move, now that the VM reserved for it is ready.
    Ask(u64),
    /// Call off this job's move, for this reason.
    CallOff(u64, &'static str),
    /// Close this empty VM.
    Close(VmId),
    /// Open a VM as headroom for jobs like this one.
    Open(Offer, Box<JobSpec>),
}
