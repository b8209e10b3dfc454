//! Jobs that have no room yet, searched in order for one that fits some.

use std::ops::ControlFlow;

use super::room::Vector;
use crate::index::FitIndex;
use crate::{Name, Resources};

/// The fit index finds vectors that are large enough. A demand is small enough when what it leaves of
/// the largest VM is large enough, so that is what is filed.
#[derive(Debug)]
pub(super) struct Demands<K> {
    /// The most that any VM has of each resource.
    pub(super) largest: Vec<(Name, u64)>,
    index: FitIndex<K>,
}

impl<K: Ord + Copy> Demands<K> {
    /// `None` if there are no resources, as in a pool that is being made.
    pub(super) fn new(largest: Vec<(Name, u64)>) -> Option<Self> {
        let capacity: Vec<_> = largest.iter().map(|(_, most)| *most).collect();
        (!capacity.is_empty()).then(|| Self { index: FitIndex::new(&capacity), largest })
    }

    pub(super) fn insert(&mut self, key: K, demand: &Resources) {
        self.index.set(key, &self.left_by(demand));
    }

    pub(super) fn remove(&mut self, key: K) {
        self.index.remove(key);
    }

    /// The first that is within `free` and that `suits` takes, of the first `tries` within `free`.
    pub(super) fn find(
        &mut self,
        free: &Resources,
        mut tries: usize,
        mut suits: impl FnMut(K) -> bool,
    ) -> Option<K> {
        let mut found = None;
        self.index.search(&self.left_by(free), |key| {
            (found, tries) = (Some(key).filter(|key| suits(*key)), tries - 1);
            if found.is_some() || tries == 0 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        found
    }

    fn left_by(&self, amounts: &Resources) -> Vector {
        self.largest
            .iter()
            .map(|(name, most)| most.saturating_sub(amounts.get(name).millis()))
            .collect()
    }
}
