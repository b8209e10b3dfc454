//! Collects jobs into a [`Trace`], storing each distinct demand and class once.

use std::hash::{BuildHasher, Hasher};
use std::time::Duration;

use fleetfit_core::{Name, Quantity, Resources, Timestamp};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::{NO_CLASS, NO_HINT, Trace, TraceJob, Used};

/// Builds a [`Trace`] from jobs that may come in any order.
#[derive(Default)]
pub struct TraceBuilder {
    pub(crate) trace: Trace,
    // The tables hold indexes only, so that a distinct value is not stored a second time.
    demands: HashTable<u32>,
    classes: HashTable<u32>,
    hasher: RandomState,
    pushed: u64,
}

impl TraceBuilder {
    /// The most jobs in one trace.
    pub const MAX_JOBS: usize = u32::MAX as usize;

    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a job. An empty id or class is the same as none. A job that does not depart after it arrives is left out,
    /// and counted as zero-length.
    ///
    /// # Panics
    /// On more than [`Self::MAX_JOBS`] jobs.
    pub fn push(
        &mut self,
        id: Option<&str>,
        arrival: Timestamp,
        departure: Timestamp,
        demand: &Resources,
        class: Option<&str>,
        expected: Option<Duration>,
    ) {
        self.pushed += 1;
        if departure <= arrival {
            self.trace.notices.zero_length.add(self.pushed);
            return;
        }
        let demand = self.demand(demand.iter(), || demand.clone());
        self.push_indexed(id, arrival, departure, demand, class, expected);
    }

    /// Records the measured use of the last job that was kept.
    pub fn set_used(&mut self, used: Used) {
        if let Some(row) = self.trace.jobs.len().checked_sub(1).filter(|_| used != Used::default())
        {
            *self.used_mut(row) = used;
        }
    }

    pub(crate) fn used_mut(&mut self, row: usize) -> &mut Used {
        let uses = &mut self.trace.uses;
        uses.resize(uses.len().max(row + 1), Used::default());
        &mut uses[row]
    }

    pub fn finish(self) -> Trace {
        let mut trace = self.trace;
        // Sorting by row as well gives a stable order, without the scratch memory of a stable sort.
        trace.jobs.sort_unstable_by_key(|job| (job.arrival, job.row));
        trace
    }

    pub(crate) fn push_indexed(
        &mut self,
        id: Option<&str>,
        arrival: Timestamp,
        departure: Timestamp,
        demand: u32,
        class: Option<&str>,
        expected: Option<Duration>,
    ) {
        let class = class.filter(|name| !name.is_empty()).map_or(NO_CLASS, |name| self.class(name));
        let Trace { jobs, ids, id_ends, .. } = &mut self.trace;
        assert!(jobs.len() < Self::MAX_JOBS, "a trace holds at most {} jobs", Self::MAX_JOBS);
        if let Some(id) = id {
            id_ends.resize(jobs.len(), ids.len());
            ids.push_str(id);
            id_ends.push(ids.len());
        }
        let row = jobs.len() as u32;
        let mut job = TraceJob {
            arrival,
            departure,
            demand,
            movable: false,
            class,
            expected_micros: NO_HINT,
            row,
        };
        job.set_expected_duration(expected);
        jobs.push(job);
    }

    /// Returns the index of a demand, and calls `make` only if the demand is new. `pairs` must be sorted by name, and
    /// have no zero amounts.
    pub(crate) fn demand<'a>(
        &mut self,
        pairs: impl Iterator<Item = (&'a Name, Quantity)> + Clone,
        make: impl FnOnce() -> Resources,
    ) -> u32 {
        let known = &mut self.trace.demands;
        let hash = hash_amounts(&self.hasher, pairs.clone());
        let same = |&index: &u32| {
            let known = &known[index as usize];
            known.len() == pairs.clone().count()
                && known.iter().zip(pairs.clone()).all(|(a, b)| a == b)
        };
        if let Some(&index) = self.demands.find(hash, same) {
            return index;
        }
        let index = known.len() as u32;
        known.push(make());
        let rehash = |&index: &u32| hash_amounts(&self.hasher, known[index as usize].iter());
        self.demands.insert_unique(hash, index, rehash);
        index
    }

    fn class(&mut self, name: &str) -> u32 {
        let known = &mut self.trace.classes;
        let hash = self.hasher.hash_one(name);
        if let Some(&index) = self.classes.find(hash, |&index| known[index as usize] == name) {
            return index;
        }
        let index = known.len() as u32;
        known.push(Name::new(name));
        let rehash = |&index: &u32| self.hasher.hash_one(known[index as usize].as_str());
        self.classes.insert_unique(hash, index, rehash);
        index
    }
}

/// Hashes a demand's amounts. The names are skipped, because they are the same in nearly every demand of a trace.
fn hash_amounts<'a>(state: &RandomState, pairs: impl Iterator<Item = (&'a Name, Quantity)>) -> u64 {
    let mut hasher = state.build_hasher();
    pairs.for_each(|(_, amount)| hasher.write_u64(amount.millis()));
    hasher.finish()
}
