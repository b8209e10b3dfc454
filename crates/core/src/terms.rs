//! What a caller agrees to, besides what its job needs.

use serde::{Deserialize, Serialize};

use crate::{Reason, Refusal, VmId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Wait, where a limit would refuse it.
    pub queue: bool,
    /// A higher one leaves the queue sooner.
    pub priority: i32,
    /// It may be asked to [move](crate::Move) while it runs.
    pub movable: bool,
    /// Refuse it, unless it can run at once. Its pool then begins to open room for the next try. This concerns
    /// only the request, so the job does not keep it.
    pub ready_only: bool,
    /// The one VM that it may go to. The job does not keep this either.
    pub(crate) vm: Option<VmId>,
    /// See [`Terms::accepted`]. Nor does the job keep this.
    pub(crate) was_accepted: bool,
}

impl Terms {
    pub fn queued(priority: i32) -> Self {
        Self { queue: true, priority, ..Self::default() }
    }

    /// For a job that must run at once, on a VM that [`Fleet::ready_room`](crate::Fleet::ready_room) has found.
    #[doc(hidden)]
    pub fn on_vm(vm: VmId) -> Self {
        Self { ready_only: true, vm: Some(vm), ..Self::default() }
    }

    /// The same for a job of work that was accepted earlier. If its team's settings would now refuse it for good, it is treated as
    /// a job that was queued under the old ones.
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
    /// It is in the queue, or has been.
    pub const QUEUED: Self = Self(2);
    pub const MOVABLE: Self = Self(4);

    pub fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    pub(crate) fn with(self, mark: Self, applies: bool) -> Self {
        if applies { Self(self.0 | mark.0) } else { self }
    }
}
