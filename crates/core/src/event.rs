//! What the fleet decided or learned. The journal is these, in order.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Job, Name, PoolSpec, Timestamp, Vm, VmView};

/// An event carries whole records, so it can be applied or shown without any other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// The fleet's revision after this event. Only a public event raises it.
    pub revision: u64,
    pub time: Timestamp,
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Job(JobEvent, Arc<Job>),
    Vm(VmEvent, VmView),
    /// Progress of a launch call.
    Launch(Arc<Vm>),
    Pool(Name, PoolChange),
    /// The first event of every fleet, with its id.
    Founded(Name),
}

impl Change {
    /// Whether watchers see it. The rest is bookkeeping, which takes no revision and so leaves no gap.
    pub fn is_public(&self) -> bool {
        matches!(self, Self::Job(..) | Self::Vm(..))
    }

    pub fn pool(&self) -> Option<&Name> {
        match self {
            Self::Job(_, job) => Some(&job.spec.pool),
            Self::Vm(_, VmView { vm, .. }) | Self::Launch(vm) => Some(&vm.pool),
            Self::Pool(name, _) => Some(name),
            Self::Founded(_) => None,
        }
    }

    /// The VM's new record, if this is a change to a VM.
    pub fn vm(&self) -> Option<&Arc<Vm>> {
        match self {
            Self::Vm(_, VmView { vm, .. }) | Self::Launch(vm) => Some(vm),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JobEvent {
    Placed,
    Running,
    Released,
    Lost,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VmEvent {
    Opened,
    LaunchFailed,
    Ready,
    Draining,
    Closed,
    Stopped,
    Lost,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum PoolChange {
    Configured(Arc<PoolSpec>),
    Removed,
    ShutDown,
    Resumed,
    /// The provider has none of this VM type; others are preferred until the given time.
    Short(Name, Timestamp),
    /// A VM could not be started, for this reason.
    Failed(Name),
}
