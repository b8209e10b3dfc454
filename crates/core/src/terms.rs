//! What a caller agrees to, besides what its job needs.

use serde::{Deserialize, Serialize};

use crate::{Reason, Refusal};

/// How a request is to be treated at its pool's limits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Wait, where a limit would refuse it.
    pub queue: bool,
    /// A higher one leaves the queue sooner.
    pub priority: i32,
}

impl Terms {
    pub fn queued(priority: i32) -> Self {
        Self { queue: true, priority }
    }

    pub(crate) fn validate(self) -> Result<(), Refusal> {
        if self.priority != 0 && !self.queue {
            return Err(Reason::InvalidField.refuse("priority orders the queue; set queue too"));
        }
        Ok(())
    }
}

/// What a job has had to do with its pool's queue. It is stored as a number, which keeps events small.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
#[non_exhaustive]
pub enum Queueing {
    /// Its caller would rather have been refused.
    #[default]
    Declined,
    NotNeeded,
    /// It is in the queue, or has been.
    Joined,
}

impl From<Queueing> for u8 {
    fn from(queueing: Queueing) -> Self {
        queueing as Self
    }
}

impl TryFrom<u8> for Queueing {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        let all = [Self::Declined, Self::NotNeeded, Self::Joined];
        all.get(usize::from(number)).copied().ok_or("an unknown kind of queueing")
    }
}
