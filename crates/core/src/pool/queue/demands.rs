//! An index of the jobs that have no room yet. It finds the first job that fits a *gap*: the free room of one VM.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::ops::ControlFlow::{Break, Continue};

use parking_lot::Mutex;

use crate::index::FitIndex;
use crate::pool::vms::Vector;
use crate::{JobSpec, Name, Resources};

/// A search gives up after this many kinds of job that are small enough for the gap but do not suit it, for example
/// because of their selectors. This bounds the time of a command, however many jobs are waiting.
const TRIES: usize = 128;

/// Jobs that fit in the same places are of one *kind*. Only the first job of each kind is in the index, because if that
/// job does not fit a gap, no other of its kind does.
///
/// The fit index finds vectors that are large enough, but here a demand must be small enough. So jobs and gaps are both
/// subtracted from the largest VM. With 8 CPUs, a job of 2 is stored as 6, and a gap of 3 searches for 5 or more.
#[derive(Debug)]
pub(super) struct Demands<K> {
    /// The demand and the jobs of each kind, keyed by [`kind`].
    kinds: BTreeMap<u64, (Resources, BTreeSet<K>)>,
    /// The most that any VM has had of each resource.
    largest: BTreeMap<Name, u64>,
    /// The first job of each kind. `None` until any resource is known. A search tidies the index, and the lock lets it
    /// do so through a shared reference.
    index: Option<Mutex<FitIndex<K>>>,
}

impl<K> Default for Demands<K> {
    fn default() -> Self {
        Self { kinds: BTreeMap::new(), largest: BTreeMap::new(), index: None }
    }
}

impl<K: Ord + Copy> Demands<K> {
    pub(super) fn is_empty(&self) -> bool {
        self.kinds.is_empty()
    }

    /// Takes the most that any VM has of each resource. If any amount is larger than before, the index is rebuilt.
    pub(super) fn allow_for(&mut self, largest: &[(Name, u64)]) {
        let mut has_grown = false;
        for (name, most) in largest {
            let known = self.largest.entry(name.clone()).or_default();
            has_grown |= *most > *known;
            *known = *most.max(known);
        }
        if has_grown {
            let mut index = FitIndex::new(&Vec::from_iter(self.largest.values().copied()));
            for (demand, keys) in self.kinds.values() {
                keys.first().inspect(|first| index.set(**first, &left_by(&self.largest, demand)));
            }
            self.index = Some(index.into());
        }
    }

    pub(super) fn insert(&mut self, key: K, job: &JobSpec) {
        self.change(job, |keys| _ = keys.insert(key));
    }

    pub(super) fn remove(&mut self, key: K, job: &JobSpec) {
        self.change(job, |keys| _ = keys.remove(&key));
    }

    /// The first job that fits in `free` and that `suits` accepts.
    pub(super) fn find(&self, free: &Resources, suits: impl Fn(K) -> bool) -> Option<K> {
        let (mut found, mut tries) = (None, TRIES);
        self.index.as_ref()?.lock().search(&left_by(&self.largest, free), |key| {
            (found, tries) = (Some(key).filter(|key| suits(*key)), tries - 1);
            if found.is_some() || tries == 0 { Break(()) } else { Continue(()) }
        });
        found
    }

    /// Changes the jobs of this job's kind, and keeps the first of them in the index.
    fn change(&mut self, job: &JobSpec, change: impl FnOnce(&mut BTreeSet<K>)) {
        let kind = kind(job);
        let (demand, keys) =
            self.kinds.entry(kind).or_insert_with(|| (job.resources.clone(), BTreeSet::new()));
        let old = keys.first().copied();
        change(keys);
        let new = keys.first().copied();
        if let Some(index) = self.index.as_mut().filter(|_| old != new).map(Mutex::get_mut) {
            old.inspect(|key| index.remove(*key));
            new.inspect(|key| index.set(*key, &left_by(&self.largest, demand)));
        }
        if new.is_none() {
            self.kinds.remove(&kind);
        }
    }
}

fn left_by(largest: &BTreeMap<Name, u64>, amounts: &Resources) -> Vector {
    largest.iter().map(|(name, most)| most.saturating_sub(amounts.get(name).millis())).collect()
}

/// A number that is the same for all jobs that fit in the same places.
pub(crate) fn kind(job: &JobSpec) -> u64 {
    let selector: Vec<_> = job.selector().into_iter().flat_map(|labels| labels.iter()).collect();
    let group = job.group().map(|group| (&group.name, group.max_per_vm));
    foldhash::quality::FixedState::default().hash_one((
        &job.resources,
        selector,
        group,
        job.port_count(),
    ))
}
