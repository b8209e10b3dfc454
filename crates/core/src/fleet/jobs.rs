//! Job records, looked up by the caller's id.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::{Job, JobId};

/// At most one record for each id, or for each id and request id if `BY_REQUEST`. The key lives in
/// the record, and is not stored twice.
#[derive(Debug, Default)]
pub(super) struct JobTable<const BY_REQUEST: bool = false> {
    table: HashTable<(u64, Arc<Job>)>,
    hasher: foldhash::fast::RandomState,
}

impl<const BY_REQUEST: bool> JobTable<BY_REQUEST> {
    fn key(job: &Job) -> (&JobId, &str) {
        (&job.spec.id, if BY_REQUEST { &job.spec.request_id } else { "" })
    }

    pub(super) fn find(&self, key: (&JobId, &str)) -> Option<&Arc<Job>> {
        let found = self.table.find(self.hasher.hash_one(key), |(_, job)| Self::key(job) == key);
        found.map(|(_, job)| job)
    }

    pub(super) fn insert(&mut self, job: &Arc<Job>) {
        let key = Self::key(job);
        let hash = self.hasher.hash_one(key);
        // The hash is kept so that growing the table does not touch a million records.
        match self.table.entry(hash, |(_, other)| Self::key(other) == key, |(hash, _)| *hash) {
            Entry::Occupied(mut entry) => entry.get_mut().1 = job.clone(),
            Entry::Vacant(entry) => drop(entry.insert((hash, job.clone()))),
        }
    }

    /// Leaves alone a later job that has taken the same key.
    pub(super) fn remove(&mut self, job: &Job) {
        let hash = self.hasher.hash_one(Self::key(job));
        if let Ok(entry) = self.table.find_entry(hash, |(_, other)| other.serial == job.serial) {
            entry.remove();
        }
    }
}

impl JobTable {
    pub(super) fn get(&self, id: &JobId) -> Option<&Arc<Job>> {
        self.find((id, ""))
    }

    /// Keeps the table to the live jobs.
    pub(super) fn record(&mut self, job: &Arc<Job>) {
        if job.state.is_live() { self.insert(job) } else { self.remove(job) }
    }

    pub(super) fn len(&self) -> usize {
        self.table.len()
    }
}
