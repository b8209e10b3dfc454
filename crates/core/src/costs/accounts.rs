//! The costs that are running up just now, and the days that they are posted to.

use std::collections::BTreeMap;
use std::sync::Arc;

use slab::Slab;

use super::calendar::{day_of, start_of};
use super::{CostSettings, Day};
use crate::{Name, Timestamp};

/// When there are more days with costs, the oldest is kept only as a sum in the next.
const KEPT_DAYS: usize = 430;
/// A longer time without an event is posted as one day. It may be a leap of the clock, which must not push out the real days.
const LONGEST_GAP_DAYS: i64 = 35;

/// What a bill is for: a pool, and a VM type.
pub(super) type Item = (Name, Name);
pub(super) type Days = BTreeMap<i64, Arc<Day>>;

/// All jobs that are alike in these share an account.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Payer {
    pub(super) item: Item,
    pub(super) team: Name,
    /// One for each label of the settings. It is empty if the jobs lack that label.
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

#[derive(Clone, Debug)]
pub(super) struct Open {
    pub(super) payer: Payer,
    pub(super) account: Account,
    /// The VMs on which it has jobs.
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

    /// Moves what every account has run up into today's costs.
    pub(super) fn post_all(&mut self, now: Timestamp) {
        for (item, account) in &mut self.bills {
            post(&mut self.days, self.today, account.take(now), |day, cost| {
                day.add_bill(item, cost)
            });
        }
        self.bills.retain(|_, account| account.rate != 0);
        // Which values become `other` depends on the order.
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

    /// Goes back to `now` after the clock had reached `stored`. Of this day and all later ones, only the sum is kept.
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

/// A day that has cost nothing is not kept.
fn post(days: &mut Days, day: i64, cost: i128, add: impl FnOnce(&mut Day, i128)) {
    if cost != 0 {
        add(Arc::make_mut(days.entry(day).or_default()), cost);
    }
}
