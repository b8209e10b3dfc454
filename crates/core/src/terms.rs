//! What a caller agrees to, besides what its job needs.

use serde::{Deserialize, Serialize};

use crate::{Reason, Refusal};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Wait, where a limit would refuse it.
    pub queue: bool,
    /// A higher one leaves the queue sooner.
    pub priority: i32,
    /// It may be asked to [move](crate::Move) while it runs.
    pub movable: bool,
}

impl Terms {
    pub fn queued(priority: i32) -> Self {
        Self { queue: true, priority, movable: false }
    }

    pub(crate) fn marks(self) -> Marks {
        Marks::default().with(Marks::MAY_QUEUE, self.queue).with(Marks::MOVABLE, self.movable)
    }

    pub(crate) fn validate(self) -> Result<(), Refusal> {
        if self.priority != 0 && !self.queue {
            return Err(Reason::InvalidField.refuse("priority orders the queue; set queue too"));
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
