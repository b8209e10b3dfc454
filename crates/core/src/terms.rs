//! The options of a request that say how a job may be placed, as opposed to what the job needs.

use serde::{Deserialize, Serialize};

use crate::{Reason, Refusal, VmId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Whether the job waits in the queue when a limit would otherwise refuse it.
    pub queue: bool,
    /// A job with a higher priority leaves the queue sooner.
    pub priority: i32,
    /// Whether the job may be asked to [move](crate::Move) while it runs.
    pub movable: bool,
    /// Whether to refuse the job unless it can run at once. After such a refusal, the pool begins to open room for the
    /// next try. This concerns only the request, so the placed job does not keep it.
    pub ready_only: bool,
    /// The only VM that the job may go to. The placed job does not keep this.
    pub(crate) vm: Option<VmId>,
    /// See [`Terms::accepted`]. The placed job does not keep this.
    pub(crate) was_accepted: bool,
}

impl Terms {
    pub fn queued(priority: i32) -> Self {
        Self { queue: true, priority, ..Self::default() }
    }

    /// The terms for a job that must run at once, on a VM that [`Fleet::ready_room`](crate::Fleet::ready_room) has
    /// found.
    #[doc(hidden)]
    pub fn on_vm(vm: VmId) -> Self {
        Self { ready_only: true, vm: Some(vm), ..Self::default() }
    }

    /// Marks the job as part of work that was accepted earlier. If its team's current settings would always refuse the
    /// job, it is treated like a job that was queued under the old settings.
    #[doc(hidden)]
    pub fn accepted(self) -> Self {
        Self { was_accepted: true, ..self }
    }

    /// The terms that a placed job keeps.
    pub(crate) fn kept(self) -> Self {
        Self { ready_only: false, vm: None, was_accepted: false, ..self }
    }

    pub(crate) fn marks(self) -> Marks {
        Marks::default().with(Marks::MAY_QUEUE, self.queue).with(Marks::MOVABLE, self.movable)
    }

    pub(crate) fn validate(self) -> Result<(), Refusal> {
        if self.priority != 0 && !self.queue {
            return Err(Reason::InvalidField.refuse("priority orders the queue; set queue too"));
        } else if self.ready_only && self.queue {
            let message =
                "a job with ready_only never waits, so it cannot queue; set only one of the two";
            return Err(Reason::InvalidField.refuse(message));
        }
        Ok(())
    }
}

/// A job's flags, in one byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Marks(u8);

impl Marks {
    pub const MAY_QUEUE: Self = Self(1);
    /// The job is in the queue, or has been.
    pub const QUEUED: Self = Self(2);
    pub const MOVABLE: Self = Self(4);

    pub fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    pub(crate) fn with(self, mark: Self, applies: bool) -> Self {
        if applies { Self(self.0 | mark.0) } else { self }
    }
}
