//! Job records, looked up by the caller's id.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::pool::jobs::SharedJob;
use crate::{Job, JobId};

/// The number of separate hash tables. A table rehashes every record as it grows, so one large table would cause long
/// pauses.
const SHARDS: usize = 16;

/// A hash table with at most one record for each job id or, if `BY_REQUEST`, for each pair of job id and request id.
/// The key is read from the record, so it is not stored twice.
#[derive(Debug)]
pub(super) struct JobTable<R, const BY_REQUEST: bool = false> {
    shards: [HashTable<R>; SHARDS],
    hasher: foldhash::fast::RandomState,
}

/// A job's id, and its request id. The request id is empty unless the table is `BY_REQUEST`.
type Key<'a> = (&'a JobId, &'a str);

pub(super) trait Record<const BY_REQUEST: bool> {
    fn key(&self) -> Key<'_>;
    fn serial(&self) -> u64;
}

impl<R: Record<BY_REQUEST>, const BY_REQUEST: bool> JobTable<R, BY_REQUEST> {
    pub(super) fn find(&self, key: Key<'_>) -> Option<&R> {
        let (shard, hash) = self.locate(key);
        self.shards[shard].find(hash, |job| job.key() == key)
    }

    /// Inserts a record, and returns the record that it replaces.
    pub(super) fn insert(&mut self, job: R) -> Option<R> {
        let (shard, hash) = self.locate(job.key());
        let rehash = |other: &R| self.hasher.hash_one(other.key());
        match self.shards[shard].entry(hash, |other| other.key() == job.key(), rehash) {
            Entry::Occupied(mut entry) => return Some(std::mem::replace(entry.get_mut(), job)),
            Entry::Vacant(entry) => entry.insert(job),
        };
        None
    }

    /// Removes this job's record. A later job that has taken the same key is left in the table.
    pub(super) fn remove(&mut self, job: &Arc<Job>) -> Option<R> {
        let (shard, hash) = self.locate(Record::<BY_REQUEST>::key(job));
        let entry = self.shards[shard].find_entry(hash, |other| other.serial() == job.serial);
        Some(entry.ok()?.remove().0)
    }

    /// The shard and the hash of a key. A table uses the top and bottom bits of a hash, so the middle bits choose the
    /// shard.
    fn locate(&self, key: Key<'_>) -> (usize, u64) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % SHARDS, hash)
    }
}

impl<R: Record<false>> JobTable<R> {
    pub(super) fn get(&self, id: &JobId) -> Option<&R> {
        self.find((id, ""))
    }

    pub(super) fn with_capacity(records: usize) -> Self {
        let shard = |_| HashTable::with_capacity(records / SHARDS);
        Self { shards: std::array::from_fn(shard), ..Self::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(HashTable::len).sum()
    }
}

impl<R, const BY_REQUEST: bool> Default for JobTable<R, BY_REQUEST> {
    fn default() -> Self {
        Self { shards: Default::default(), hasher: Default::default() }
    }
}

impl<const BY_REQUEST: bool> Record<BY_REQUEST> for Arc<Job> {
    fn key(&self) -> Key<'_> {
        (&self.spec.id, if BY_REQUEST { &self.spec.request_id } else { "" })
    }

    fn serial(&self) -> u64 {
        self.serial
    }
}

impl Record<false> for SharedJob {
    fn key(&self) -> Key<'_> {
        (&self.id, "")
    }

    fn serial(&self) -> u64 {
        self.serial
    }
}
