//! Events: what the fleet decided or learned. The journal is the sequence of these events.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    CostSettings, Doubt, Job, Labels, Move, MoveEvent, Name, PoolSpec, Price, Record, Standings,
    Stray, StrayId, Switch, Timestamp, Vm, VmView,
};

/// One change to the fleet. An event carries whole records, so it can be applied or shown without any other event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Event {
    /// The fleet's revision after this event. Only a public event raises it.
    pub revision: u64,
    pub time: Timestamp,
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Change {
    Job(JobEvent, Arc<Job>),
    Vm(VmEvent, VmView),
    /// A change to a VM that watchers are not told of, such as the progress of its launch.
    Launch(Arc<Vm>),
    Pool(Name, PoolChange),
    /// The first event of every fleet, with its id.
    Founded(Name),
}

impl Change {
    /// Whether watchers see this change. Other changes are internal and take no revision, so the revisions that
    /// watchers see have no gaps.
    pub fn is_public(&self) -> bool {
        match self {
            Self::Pool(_, PoolChange::Move(_, moving)) => moving.is_asked,
            Self::Pool(_, change) => {
                matches!(change, PoolChange::Switched(_) | PoolChange::Adopted(..))
            }
            _ => matches!(self, Self::Job(..) | Self::Vm(..)),
        }
    }

    pub fn pool(&self) -> Option<&Name> {
        match self {
            Self::Job(_, job) => Some(&job.spec.pool),
            Self::Vm(_, VmView { vm, .. }) | Self::Launch(vm) => Some(&vm.pool),
            Self::Pool(name, _) => Some(name).filter(|name| !name.is_empty()),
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
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum JobEvent {
    Placed,
    Running,
    Released,
    Lost,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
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
#[non_exhaustive]
pub enum PoolChange {
    Configured(Arc<PoolSpec>),
    Removed,
    ShutDown,
    Resumed,
    /// A VM type had run out, until the given time. This occurs only in format version 1, and is ignored.
    Short(Name, Timestamp),
    /// A VM could not be started, for this reason.
    Failed(Name),
    /// A VM type has failed to start in a zone, and the pool backs off from it.
    Doubted(Arc<Doubt>),
    /// This VM type in this zone is no longer in doubt.
    Trusted(Name, Name),
    /// A [`Stray`] was found, or has changed.
    Stray(Arc<Stray>),
    StrayGone(StrayId),
    /// The cloud account that the pool's provider calls go to.
    Account(Name),
    /// The clock had been ahead, and was corrected. This is the wrong time that it had reached; the event's own time is
    /// the right one.
    SetBack(Timestamp),
    Move(MoveEvent, Arc<Move>),
    /// The latest comparison of rules by the pool's [`Shadows`](crate::Shadows).
    Compared(Arc<Standings>),
    Switched(Arc<Switch>),
    /// The pool's shutdown ends its running jobs too.
    Forced,
    /// The market price of each spot type that has one. The other types keep their configured prices.
    Priced(Arc<BTreeMap<Name, Price>>),
    /// Another program has adopted a job. This carries the job's new record, and the labels that the job had before.
    Adopted(Arc<Job>, Labels),
    /// A layer above placement has stored this record. The change belongs to no pool, so its pool name is empty.
    Recorded(Arc<Record>),
    /// A layer (the first number) has erased a group of its records (the second). The change's pool name is empty.
    Erased(u8, u64),
    /// Costs are tracked with these settings from this event on. The change's pool name is empty.
    Metered(Arc<CostSettings>),
}
