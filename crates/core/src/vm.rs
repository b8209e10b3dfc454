//! VMs, from the decision to open one until it is seen gone.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Epoch, Name, Resources, Timestamp, VmId, VmType};

/// The state of a VM after one event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Vm {
    pub id: VmId,
    pub pool: Name,
    /// The VM's type as it was configured when the VM opened. Later configurations do not change it.
    pub vm_type: Arc<VmType>,
    /// The size class of the jobs that the VM was opened for. Only the hybrid policies use more than one class.
    pub class: u8,
    pub state: VmState,
    /// Whether the VM takes no new jobs, and closes when its last job ends.
    pub draining: bool,
    pub launch: Launch,
    /// The latest launch call. `None` before the first.
    pub attempt: Option<Attempt>,
    /// The VM's network address. Empty until the VM is ready.
    pub address: Name,
    pub opened: Timestamp,
    /// When the VM closed. `None` while it is open.
    pub closed: Option<Timestamp>,
    /// Why the VM's last launch failed, or why it drained, closed or was lost. Empty if all went well.
    pub reason: Name,
    /// Where the VM may be launched. This means nothing once the VM is ready.
    #[serde(default)]
    pub clearance: Clearance,
    /// When the VM was first known to exist at the provider. The time-out for its boot runs from then.
    #[serde(default)]
    pub accepted: Option<Timestamp>,
    /// When the VM became ready. `None` if it has not, or if the time was not recorded.
    #[serde(default)]
    pub ready: Option<Timestamp>,
    /// The value of [`Launching::settings`](crate::Launching::settings) at the VM's latest launch call.
    #[serde(default)]
    pub settings: u64,
    /// When the provider will take the VM away. `None` unless the provider has announced that.
    #[serde(default)]
    pub deadline: Option<Timestamp>,
    /// How many jobs in a row were released with a report that this VM was at fault.
    #[serde(default)]
    pub faults: u8,
    /// Whether the VM is from a restored backup, and so may be running jobs that the fleet does not know. A held VM
    /// takes no jobs and does not close until an operator lifts the hold.
    #[serde(default)]
    pub held: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum VmState {
    Starting,
    Ready,
    Stopping,
    Stopped,
    Lost,
}

impl VmState {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Starting | Self::Ready)
    }

    pub fn has_ended(self) -> bool {
        matches!(self, Self::Stopped | Self::Lost)
    }
}

/// What is known about whether a VM exists at its provider.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Launch {
    /// Nothing exists: no call was made, or the last one is known to have failed.
    Pending,
    /// A call may have been made. Only its reply or a listing can say whether the VM exists.
    Unknown,
    /// The VM exists, and this is the provider's id for it.
    Accepted(Name),
}

/// The core's decision on where a VM may be launched. The zone is empty for a provider without zones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Clearance {
    /// The VM may not be launched for now, because its type has recently failed to start (see [`Doubt`](crate::Doubt)).
    /// Its jobs leave as soon as a better VM is available.
    #[default]
    Blocked,
    Zone(Name),
    /// The VM may be launched in a zone where its type has failed, as the only VM that tests whether it works again.
    Probe(Name),
}

impl Clearance {
    pub fn zone(&self) -> Option<&Name> {
        match self {
            Self::Zone(zone) | Self::Probe(zone) => Some(zone),
            Self::Blocked => None,
        }
    }

    /// Whether the VM is cleared for a zone in which its type was not in doubt.
    pub(crate) fn is_sound(&self) -> bool {
        matches!(self, Self::Zone(_))
    }
}

/// One launch call, recorded before it is made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Attempt {
    /// The number of this call among the VM's launch calls, counting from 1.
    pub number: u32,
    pub epoch: Epoch,
    /// Empty for a provider without zones.
    pub zone: Name,
    pub at: Timestamp,
}

impl Vm {
    pub(crate) fn opened(id: VmId, pool: &Name, vm_type: Arc<VmType>, now: Timestamp) -> Self {
        Self {
            id,
            pool: pool.clone(),
            vm_type,
            class: 0,
            state: VmState::Starting,
            draining: false,
            launch: Launch::Pending,
            attempt: None,
            address: Name::default(),
            opened: now,
            closed: None,
            reason: Name::default(),
            clearance: Clearance::default(),
            accepted: None,
            ready: None,
            settings: 0,
            deadline: None,
            faults: 0,
            held: false,
        }
    }

    pub fn takes_jobs(&self) -> bool {
        self.state.is_open() && !self.draining && !self.held
    }

    /// Whether a job that was placed on this VM would run at once.
    pub fn runs_new_jobs(&self) -> bool {
        self.state == VmState::Ready && self.takes_jobs()
    }

    pub fn is_held(&self) -> bool {
        self.held && self.state.is_open()
    }

    /// Whether a notice to drain this VM by `deadline` would tell watchers anything new.
    pub fn is_news(&self, deadline: Option<Timestamp>) -> bool {
        let sooner = deadline.is_some_and(|new| self.deadline.is_none_or(|old| new < old));
        self.state.is_open() && (!self.draining || sooner)
    }

    /// Whether the VM is starting but may well fail to, because it is blocked or is a probe.
    pub(crate) fn is_doubtful(&self) -> bool {
        self.state == VmState::Starting && !self.clearance.is_sound()
    }

    /// Whether the VM is starting as a probe, to test an offering that is in doubt.
    pub(crate) fn is_probe(&self) -> bool {
        self.state == VmState::Starting && matches!(self.clearance, Clearance::Probe(_))
    }

    pub fn provider_id(&self) -> Option<&Name> {
        match &self.launch {
            Launch::Accepted(provider_id) => Some(provider_id),
            Launch::Pending | Launch::Unknown => None,
        }
    }

    /// The earliest time at which the provider may have begun to bill. `None` unless the VM is known to exist.
    pub fn billed_from(&self) -> Option<Timestamp> {
        self.provider_id().and(self.attempt.as_ref()).map(|attempt| attempt.at)
    }
}

/// A VM together with its used resources and its number of jobs, at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct VmView {
    pub vm: Arc<Vm>,
    pub used: Resources,
    pub jobs: u64,
}
