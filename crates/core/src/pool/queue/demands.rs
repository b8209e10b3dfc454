//! An index of jobs that have no room yet, which finds the first that fits a given gap.

use std::ops::ControlFlow::{Break, Continue};

use parking_lot::Mutex;

use crate::index::FitIndex;
use crate::pool::vms::Vector;
use crate::{Name, Resources};

/// The fit index finds vectors that are large enough, but here a demand must be small enough. So each
/// job is stored as the room that it would leave on the largest VM, and a gap is searched for likewise.
#[derive(Debug)]
pub(super) struct Demands<K> {
    /// The most that any VM has of each resource.
    largest: Vec<(Name, u64)>,
    /// A search tidies the index, and the lock lets it do so through a shared reference.
    index: Mutex<FitIndex<K>>,
}

impl<K: Ord + Copy> Demands<K> {
    /// `None` if there are no resources, as in a pool that is being made.
    pub(super) fn new(largest: Vec<(Name, u64)>) -> Option<Self> {
        let capacity: Vec<_> = largest.iter().map(|(_, most)| *most).collect();
        (!capacity.is_empty()).then(|| Self { index: FitIndex::new(&capacity).into(), largest })
    }

    pub(super) fn largest(&self) -> &Vec<(Name, u64)> {
        &self.largest
    }

    pub(super) fn insert(&mut self, key: K, demand: &Resources) {
        let left = self.left_by(demand);
        self.index.get_mut().set(key, &left);
    }

    pub(super) fn remove(&mut self, key: K) {
        self.index.get_mut().remove(key);
    }

    /// The first job that fits in `free` and that `suits` accepts. It gives up after `tries` jobs that fit.
    pub(super) fn find(
        &self,
        free: &Resources,
        mut tries: usize,
        suits: impl Fn(K) -> bool,
    ) -> Option<K> {
        let mut found = None;
        self.index.lock().search(&self.left_by(free), |key| {
            (found, tries) = (Some(key).filter(|key| suits(*key)), tries - 1);
            if found.is_some() || tries == 0 { Break(()) } else { Continue(()) }
        });
        found
    }

    fn left_by(&self, amounts: &Resources) -> Vector {
        let left = |(name, most): &(Name, u64)| most.saturating_sub(amounts.get(name).millis());
        self.largest.iter().map(left).collect()
    }
}
