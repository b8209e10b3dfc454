//! The accounts in which costs build up, and the daily totals to which those costs are moved (*posted*).

use std::collections::BTreeMap;
use std::sync::Arc;

use slab::Slab;

use super::calendar::{day_of, start_of};
use super::{CostSettings, Day};
use crate::{Name, Timestamp};

/// The most days with costs to keep. Beyond that, the oldest day is dropped and only its total is added to the next.
const KEPT_DAYS: usize = 430;
/// A longer time without an event is posted as one day. Such a gap may be a jump of the clock, which must not push the
/// real days out of the history.
const LONGEST_GAP_DAYS: i64 = 35;

/// What a bill is for: a pool, and a VM type.
pub(super) type Item = (Name, Name);
pub(super) type Days = BTreeMap<i64, Arc<Day>>;

/// Who pays for a job. All jobs that agree in these fields share one account.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Payer {
    pub(super) item: Item,
    pub(super) team: Name,
    /// The jobs' value for each label in [`CostSettings::labels`], or an empty name if they lack that label.
    pub(super) values: Vec<Name>,
}

/// A cost that grows at a steady rate between changes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Account {
    pub(super) rate: i128,
    pub(super) cost: i128,
    pub(super) since: Timestamp,
}

impl Account {
    pub(super) fn at(&self, now: Timestamp) -> i128 {
        self.cost.saturating_add(self.rate.saturating_mul(now.micros_since(self.since).into()))
    }

    pub(super) fn add(&mut self, (cost, rate): (i128, i128), now: Timestamp) {
        *self = Self {
            cost: self.at(now).saturating_add(cost),
            rate: self.rate.saturating_add(rate),
            since: now,
        };
    }

    fn take(&mut self, now: Timestamp) -> i128 {
        std::mem::replace(self, Self { cost: 0, since: now, ..*self }).at(now)
    }
}

/// The account of a payer that has running jobs.
#[derive(Clone, Debug)]
pub(super) struct Open {
    pub(super) payer: Payer,
    pub(super) account: Account,
    /// The number of VMs on which the payer has jobs.
    pub(super) vms: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Accounts {
    pub(super) settings: Arc<CostSettings>,
    pub(super) days: Days,
    pub(super) today: i64,
    pub(super) bills: BTreeMap<Item, Account>,
    pub(super) payers: Slab<Open>,
}

impl Accounts {
    pub(super) fn is_new_day(&self, now: Timestamp) -> bool {
        now >= start_of(self.today.saturating_add(1))
    }

    /// Closes every day that has ended by now.
    pub(super) fn advance(&mut self, now: Timestamp) {
        while self.is_new_day(now) && self.today < day_of(now) {
            self.post_all(start_of(self.today + 1));
            self.close_today();
            let is_long_gap = day_of(now).saturating_sub(self.today) > LONGEST_GAP_DAYS;
            self.today = if is_long_gap { day_of(now) - 1 } else { self.today + 1 };
            while self.days.len() > KEPT_DAYS
                && let Some(((_, oldest), mut next)) =
                    self.days.pop_first().zip(self.days.first_entry())
            {
                let next = Arc::make_mut(next.get_mut());
                next.unattributed = next.unattributed.saturating_add(oldest.total());
            }
        }
    }

    pub(super) fn close_today(&mut self) {
        if let Some(day) = self.days.get_mut(&self.today) {
            Arc::make_mut(day).close(&self.settings);
        }
    }

    /// Moves the cost that has built up in every account into today's totals.
    pub(super) fn post_all(&mut self, now: Timestamp) {
        for (item, account) in &mut self.bills {
            post(&mut self.days, self.today, account.take(now), |day, cost| {
                day.add_bill(item, cost)
            });
        }
        self.bills.retain(|_, account| account.rate != 0);
        // Which label values are merged into `other` depends on the order of posting, so that order is fixed.
        let mut all = Vec::from_iter(self.payers.iter_mut().map(|(_, open)| open));
        all.sort_unstable_by(|a, b| a.payer.cmp(&b.payer));
        for Open { payer, account, .. } in all {
            post(&mut self.days, self.today, account.take(now), |day, cost| {
                day.add_held(payer, cost, &self.settings)
            });
        }
    }

    /// Closes the account of a payer whose last job has ended.
    pub(super) fn close(&mut self, key: usize, now: Timestamp) -> Payer {
        let Open { payer, account, .. } = self.payers.remove(key);
        post(&mut self.days, self.today, account.at(now), |day, cost| {
            day.add_held(&payer, cost, &self.settings)
        });
        payer
    }

    pub(super) fn add_unattributed(&mut self, cost: i128) {
        post(&mut self.days, self.today, cost, |day, cost| {
            day.unattributed = day.unattributed.saturating_add(cost)
        });
    }

    /// Goes back to `now` after the clock had wrongly reached `stored`. Only the total is kept of the day of `now` and
    /// all later days.
    pub(super) fn set_back(&mut self, stored: Timestamp, now: Timestamp) {
        self.post_all(stored);
        self.today = day_of(now);
        self.days
            .split_off(&self.today)
            .values()
            .for_each(|day| self.add_unattributed(day.total()));
        let payers = self.payers.iter_mut().map(|(_, open)| &mut open.account);
        payers.chain(self.bills.values_mut()).for_each(|account| account.since = now);
    }
}

/// Adds a cost to a day by calling `add`. A cost of zero is skipped, so that a day which cost nothing is not stored.
fn post(days: &mut Days, day: i64, cost: i128, add: impl FnOnce(&mut Day, i128)) {
    if cost != 0 {
        add(Arc::make_mut(days.entry(day).or_default()), cost);
    }
}
