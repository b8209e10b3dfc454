//! Long stretches in which nothing happened to a pool, and what each was charged. One may turn out to
//! be a leap of the clock, and is then taken out again.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ledger::Ledger;
use crate::Timestamp;

const SHORTEST: Duration = Duration::from_secs(1800);
const KEPT: usize = 32;
/// A run's first and last events are not quite its start and its end.
const SLACK: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Gap {
    from: Timestamp,
    pub(super) to: Timestamp,
    /// In the order of [`Ledger::totals`].
    levels: Vec<u128>,
    #[serde(default)]
    least_billed: u128,
}

impl Gap {
    pub(crate) fn is_before_founding(&self) -> bool {
        self.from == Timestamp::default()
    }
}

impl Ledger {
    /// Call it before the totals move on to `now`.
    pub(super) fn note_gap(&mut self, now: Timestamp) {
        if now - self.updated >= SHORTEST {
            let levels = self.totals().map(|(_, level)| level).collect();
            self.gaps.push(Gap {
                from: self.updated,
                to: now,
                levels,
                least_billed: self.least_billed(),
            });
        }
        // The longest is the likeliest to be a mistake, so it outstays the others.
        if self.gaps.len() > KEPT {
            let length = |gap: &Gap| {
                if gap.is_before_founding() { Duration::ZERO } else { gap.to - gap.from }
            };
            let first_is_longest = self.gaps.iter().all(|gap| length(gap) <= length(&self.gaps[0]));
            self.gaps.remove(first_is_longest.into());
        }
    }

    /// The gap that `now` falls in, if it is long enough to explain why the ledger is ahead of that.
    pub(super) fn gap_around(&self, now: Timestamp) -> Option<&Gap> {
        let explains = |gap: &&Gap| self.updated - now <= (gap.to - gap.from).saturating_add(SLACK);
        self.gaps.iter().filter(explains).find(|gap| (gap.from..gap.to).contains(&now))
    }

    pub(super) fn set_back(&mut self, now: Timestamp, shift: impl Fn(Timestamp) -> Timestamp) {
        if let Some(gap) = self.gap_around(now).cloned() {
            let micros = (self.updated - now).min(gap.to - gap.from).as_micros();
            self.least_spent =
                self.least_spent.saturating_sub(gap.least_billed.saturating_mul(micros));
            for ((total, _), level) in self.totals().zip(gap.levels) {
                *total = total.saturating_sub(level.saturating_mul(micros));
            }
        }
        self.gaps.iter_mut().for_each(|gap| (gap.from, gap.to) = (shift(gap.from), shift(gap.to)));
        self.updated = now;
    }
}
