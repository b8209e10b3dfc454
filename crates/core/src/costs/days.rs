//! The costs of one day, as they are stored.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::CostSettings;
use super::accounts::{Item, Payer};
use crate::Name;

/// The name under which label values are summed when there are too many to track separately.
pub(super) const OTHER: Name = Name::new_static("other");

/// The costs of one day. Any cost that is in `bills` and not in `held` was for idle capacity.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Day {
    pub(super) bills: BTreeMap<Item, i128>,
    /// Each team's share of each bill, for the room that its jobs held.
    pub(super) held: BTreeMap<(Item, Name), i128>,
    /// The costs of the jobs that have a tracked label: by pool, team and label key, and then by label value.
    pub(super) labels: BTreeMap<(Name, Name, Name), BTreeMap<Name, i128>>,
    /// Spending of which only the sum is known.
    pub(super) unattributed: i128,
}

impl Day {
    pub(super) fn total(&self) -> i128 {
        self.bills.values().fold(self.unattributed, |sum, cost| sum.saturating_add(*cost))
    }

    pub(super) fn add_bill(&mut self, item: &Item, cost: i128) {
        add(&mut self.bills, item.clone(), cost);
    }

    pub(super) fn add_held(&mut self, payer: &Payer, cost: i128, settings: &CostSettings) {
        add(&mut self.held, (payer.item.clone(), payer.team.clone()), cost);
        for (key, value) in
            settings.labels.iter().zip(&payer.values).filter(|(_, value)| !value.is_empty())
        {
            let values = self
                .labels
                .entry((payer.item.0.clone(), payer.team.clone(), key.clone()))
                .or_default();
            add(values, value.clone(), cost);
            // Until the day is over, more than `max_values` are kept, so that a value which starts cheap can still
            // rise.
            if values.len() > 4 * settings.max_values as usize {
                keep_most_expensive(values, 2 * settings.max_values as usize);
            }
        }
    }

    pub(super) fn close(&mut self, settings: &CostSettings) {
        self.labels
            .values_mut()
            .for_each(|values| keep_most_expensive(values, settings.max_values as usize));
    }
}

/// Adds a cost to the sum for `key`. A sum of zero has no entry, so that days with equal costs always compare equal.
pub(super) fn add<K: Ord + Clone>(sums: &mut BTreeMap<K, i128>, key: K, cost: i128) {
    let sum = sums.entry(key.clone()).or_default();
    *sum = sum.saturating_add(cost);
    if *sum == 0 {
        sums.remove(&key);
    }
}

/// Keeps the `most` values that have the highest costs, and merges the rest into [`OTHER`].
pub(super) fn keep_most_expensive(values: &mut BTreeMap<Name, i128>, most: usize) {
    let mut ranked = Vec::from_iter(
        values
            .iter()
            .filter(|(name, _)| **name != OTHER)
            .map(|(name, cost)| (Reverse(*cost), name.clone())),
    );
    ranked.sort_unstable();
    for (Reverse(cost), name) in ranked.into_iter().skip(most) {
        values.remove(&name);
        add(values, OTHER, cost);
    }
}
