//! What the fleet decided or learned. The journal is these, in order.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    CostSettings, Doubt, Job, Labels, Move, MoveEvent, Name, PoolSpec, Price, Record, Standings,
    Stray, StrayId, Switch, Timestamp, Vm, VmView,
};

/// An event carries whole records, so it can be applied or shown without any other.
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
    /// A change to a VM that is no news to watchers, such as the progress of its launch.
    Launch(Arc<Vm>),
    Pool(Name, PoolChange),
    /// The first event of every fleet, with its id.
    Founded(Name),
}

impl Change {
    /// Whether watchers see it. The rest is bookkeeping, which takes no revision and so leaves no gap.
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
    /// Found only in format version 1, and ignored: a VM type had run out, until the given time.
    Short(Name, Timestamp),
    /// A VM could not be started, for this reason.
    Failed(Name),
    Doubted(Arc<Doubt>),
    /// This VM type in this zone is no longer in doubt.
    Trusted(Name, Name),
    /// A stray was found, or has changed.
    Stray(Arc<Stray>),
    StrayGone(StrayId),
    /// The account that the pool's calls go to.
    Account(Name),
    /// The clock had been ahead: it had reached this time, when it was really the time of this event.
    SetBack(Timestamp),
    Move(MoveEvent, Arc<Move>),
    /// What the pool's shadows have found so far.
    Compared(Arc<Standings>),
    Switched(Arc<Switch>),
    /// The pool's shutdown ends its running jobs too.
    Forced,
    /// The market's price for each spot type that has one. The other types have those of the settings.
    Priced(Arc<BTreeMap<Name, Price>>),
    /// A job has a new holder. This has its new record, and the labels that it had before.
    Adopted(Arc<Job>, Labels),
    /// A layer above placement has stored this. Like the next, it is of no pool, and comes with an empty name.
    Recorded(Arc<Record>),
    /// This layer has removed this group of its records.
    Erased(u8, u64),
    /// Costs are kept from now on, by these settings. This is of no pool either.
    Metered(Arc<CostSettings>),
}
