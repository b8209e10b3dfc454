//! VMs, from the decision to open one until it is seen gone.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Epoch, Name, Resources, Timestamp, VmId, VmType};

/// A VM as one event left it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Vm {
    pub id: VmId,
    pub pool: Name,
    /// The type as it was when the VM opened. Later configurations do not change it.
    pub vm_type: Arc<VmType>,
    /// Which of its policy's classes of job it was opened for.
    pub class: u8,
    pub state: VmState,
    /// It takes no new jobs, and closes when its last one ends.
    pub draining: bool,
    pub launch: Launch,
    /// The latest launch call. `None` before the first.
    pub attempt: Option<Attempt>,
    /// Empty until it is ready.
    pub address: Name,
    pub opened: Timestamp,
    /// `None` while it is open.
    pub closed: Option<Timestamp>,
    /// Why its last launch failed, or why it drained, closed or was lost. Empty if all went well.
    pub reason: Name,
    /// Where it may be launched. It means nothing once the VM is ready.
    #[serde(default)]
    pub clearance: Clearance,
    /// When it was first known to exist. Its time to become ready runs from then.
    #[serde(default)]
    pub accepted: Option<Timestamp>,
    /// When it became ready. `None` if it has not, or if that was not recorded.
    #[serde(default)]
    pub ready: Option<Timestamp>,
    /// [`Launching::settings`](crate::Launching::settings) at its latest launch call.
    #[serde(default)]
    pub settings: u64,
    /// When its provider will take it away. `None` unless that has been announced.
    #[serde(default)]
    pub deadline: Option<Timestamp>,
    /// How many jobs in a row were released with the blame on it.
    #[serde(default)]
    pub faults: u8,
    /// It is from a restored backup, and may be running jobs that the fleet does not know. It takes
    /// no jobs and does not close until an operator lifts the hold.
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

/// What is known of a VM at its provider.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Launch {
    /// Nothing exists: no call was made, or the last one is known to have failed.
    Pending,
    /// A call may have been made. Only its reply or a listing can say whether the VM exists.
    Unknown,
    /// It exists, under this id of the provider's.
    Accepted(Name),
}

/// The core's word on where to launch a VM. The zone is empty for a provider without zones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Clearance {
    /// Nowhere for now, as its offering is in doubt. Its jobs leave as soon as they can do better.
    #[default]
    Blocked,
    Zone(Name),
    /// In a zone where its type is in doubt, as the one VM that finds out.
    Probe(Name),
}

impl Clearance {
    pub fn zone(&self) -> Option<&Name> {
        match self {
            Self::Zone(zone) | Self::Probe(zone) => Some(zone),
            Self::Blocked => None,
        }
    }

    pub(crate) fn is_sound(&self) -> bool {
        matches!(self, Self::Zone(_))
    }
}

/// One launch call, recorded before it is made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Attempt {
    /// Counts from 1.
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

    /// Whether a job that was placed on it would run at once.
    pub fn runs_new_jobs(&self) -> bool {
        self.state == VmState::Ready && self.takes_jobs()
    }

    pub fn is_held(&self) -> bool {
        self.held && self.state.is_open()
    }

    /// Whether a notice with this deadline would tell watchers anything.
    pub fn is_news(&self, deadline: Option<Timestamp>) -> bool {
        let sooner = deadline.is_some_and(|new| self.deadline.is_none_or(|old| new < old));
        self.state.is_open() && (!self.draining || sooner)
    }

    /// Whether there is reason to think that it will not start.
    pub(crate) fn is_doubtful(&self) -> bool {
        self.state == VmState::Starting && !self.clearance.is_sound()
    }

    /// Whether it is starting as the probe of an offering in doubt.
    pub(crate) fn is_probe(&self) -> bool {
        self.state == VmState::Starting && matches!(self.clearance, Clearance::Probe(_))
    }

    pub fn provider_id(&self) -> Option<&Name> {
        match &self.launch {
            Launch::Accepted(provider_id) => Some(provider_id),
            Launch::Pending | Launch::Unknown => None,
        }
    }

    /// When the provider's meter started, at the earliest. `None` unless the VM is known to exist.
    pub fn billed_from(&self) -> Option<Timestamp> {
        self.provider_id().and(self.attempt.as_ref()).map(|attempt| attempt.at)
    }
}

/// A VM with what it holds at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct VmView {
    pub vm: Arc<Vm>,
    pub used: Resources,
    pub jobs: u64,
}
