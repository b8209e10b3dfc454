//! Remembers long stretches in which a pool had no event. Such a *gap* may turn out to be a wrong jump of the clock,
//! and what was counted for it is then subtracted from the totals.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

const SHORTEST: Duration = Duration::from_secs(1800);
const KEPT: usize = 32;
/// How much longer than its gap a jump of the clock may be. A run's first and last events are not exactly at its start
/// and end, so the two need not match.
const SLACK: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Gap {
    pub(super) from: Timestamp,
    pub(crate) to: Timestamp,
    /// The ledger's levels during the gap, such as the number of open VMs, in the order of the ledger's totals.
    pub(super) levels: Vec<u128>,
    #[serde(default)]
    pub(super) least_billed: u128,
}

impl Gap {
    pub(super) fn is_long_enough(span: Duration) -> bool {
        span >= SHORTEST
    }

    /// Whether this is the time from 1970 until the pool was made.
    pub(crate) fn is_before_founding(&self) -> bool {
        self.from == Timestamp::default()
    }
}

/// The latest gaps, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Gaps(Vec<Gap>);

impl Gaps {
    pub(super) fn push(&mut self, gap: Gap) {
        self.0.push(gap);
        // The longest gap is the likeliest to be a mistake, so it is kept even when it is the oldest.
        if self.0.len() > KEPT {
            let length = |gap: &Gap| {
                if gap.is_before_founding() { Duration::ZERO } else { gap.to - gap.from }
            };
            let first_is_longest = self.0.iter().all(|gap| length(gap) <= length(&self.0[0]));
            self.0.remove(first_is_longest.into());
        }
    }

    /// The gap that contains `now`, if that gap is long enough to explain a jump of the clock by `leap`.
    pub(super) fn around(&self, now: Timestamp, leap: Duration) -> Option<&Gap> {
        let explains = |gap: &&Gap| leap <= (gap.to - gap.from).saturating_add(SLACK);
        self.0.iter().filter(explains).find(|gap| (gap.from..gap.to).contains(&now))
    }

    pub(super) fn shift(&mut self, shift: impl Fn(Timestamp) -> Timestamp) {
        self.0.iter_mut().for_each(|gap| (gap.from, gap.to) = (shift(gap.from), shift(gap.to)));
    }
}
