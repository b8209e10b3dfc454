//! Why a command was refused. A refused command changes nothing, except that [`Reason::NoReadyRoom`] may open a VM.

/// The error of a refused command. Its message names the field, its value and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Refusal {
    pub reason: Reason,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    InvalidField,
    InvalidResources,
    UnknownResource,
    JobTooLarge,
    NoMatchingType,
    UnknownPool,
    UnknownJob,
    UnknownVm,
    JobExists,
    VmLimit,
    PriceLimit,
    PoolShutDown,
    /// The command would end running jobs, and was not told that it may.
    JobsRunning,
    /// The new configuration would leave live VMs that no pool could stop.
    PoolInUse,
    NoLease,
    JobEnded,
    QueueFull,
    /// The job was never asked to make that move, or the move has ended.
    NoSuchMove,
    /// The job must run at once, and no VM that is ready has room for it.
    NoReadyRoom,
    /// The pool's VMs share one network, and too few of its ports are free.
    PortLimit,
    /// The job would take its team past `max_resources`.
    TeamQuota,
    /// The job's team has spent its budget.
    TeamBudget,
    /// The job's priority is above its team's `max_priority`.
    TeamPriority,
}

impl Refusal {
    /// Whether the only obstacle is one of the pool's limits on VMs, price or ports.
    pub(crate) fn is_at_limit(&self) -> bool {
        matches!(self.reason, Reason::VmLimit | Reason::PriceLimit | Reason::PortLimit)
    }
}

impl Reason {
    pub fn refuse(self, message: impl Into<String>) -> Refusal {
        Refusal { reason: self, message: message.into() }
    }
}
