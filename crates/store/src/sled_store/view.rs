//! What the store holds: a sled database, overlaid with the changes that have been logged since it was made.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::tree::Tree;
use crate::{Key, Result};

/// A change that is in the log.
pub(super) enum Logged {
    Put(Key, Stored),
    Delete(Range<Key>),
}

/// Where in the log a value is.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) file: Arc<File>,
    pub(super) bytes: Range<u32>,
}

impl Stored {
    fn read(&self) -> Result<Vec<u8>> {
        let mut value = vec![0; self.bytes.len()];
        self.file.read_exact_at(&mut value, self.bytes.start.into())?;
        Ok(value)
    }
}

#[derive(Clone, Default)]
pub(super) struct View {
    /// The database of the current generation. `None` for a store that was never written to.
    base: Option<Arc<Tree>>,
    /// The logged values, each with the number of its write.
    values: BTreeMap<Key, (u64, Stored)>,
    /// The deleted ranges of `base`, in order of their starts, each with the number of the write that deleted it.
    deleted: Vec<(Range<Key>, u64)>,
    /// The number of the last write. Writes are numbered from 1.
    writes: u64,
}

impl View {
    pub(super) fn on(base: Tree, writes: u64) -> Self {
        Self { base: Some(Arc::new(base)), writes, ..Self::default() }
    }

    pub(super) fn writes(&self) -> u64 {
        self.writes
    }

    /// Applies the next logged write.
    pub(super) fn record(&mut self, write: Logged) {
        self.writes += 1;
        match write {
            Logged::Put(key, value) => _ = self.values.insert(key, (self.writes, value)),
            Logged::Delete(range) if range.is_empty() => {}
            Logged::Delete(range) => {
                self.values.extract_if(range.clone(), |_, _| true).for_each(drop);
                // Drop the ranges that the new one covers. Trimming the journal deletes ever longer ranges from the
                // same start, so this keeps the list short.
                self.deleted.retain(|(old, _)| old.start < range.start || old.end > range.end);
                let at = self.deleted.partition_point(|(old, _)| old.start < range.start);
                self.deleted.insert(at, (range, self.writes));
            }
        }
    }

    /// Switches to a new database, which holds the first `writes` writes. Returns the old database.
    pub(super) fn rebase(&mut self, base: Tree, writes: u64) -> Option<Arc<Tree>> {
        self.values.retain(|_, (number, _)| *number > writes);
        self.deleted.retain(|(_, number)| *number > writes);
        self.base.replace(Arc::new(base))
    }

    pub(super) fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let (mut entries, mut total) = (Vec::new(), 0);
        for entry in self.entries(range) {
            let entry = entry?;
            total += entry.1.len();
            entries.push(entry);
            if total >= bytes {
                break;
            }
        }
        Ok(entries)
    }

    pub(super) fn entries(
        &self,
        range: Range<Key>,
    ) -> impl Iterator<Item = Result<(Key, Vec<u8>)>> {
        let range = range.start..range.end.max(range.start);
        let parts = self.undeleted(range.clone()).into_iter();
        let mut old = parts
            .flat_map(|part| self.base.iter().flat_map(move |base| base.entries(&part)))
            .peekable();
        let mut new = self.values.range(range).peekable();
        std::iter::from_fn(move || {
            let logged = new.peek().map(|(key, _)| **key);
            let comes_first = |entry: &Result<(Key, _)>| {
                entry.as_ref().map_or(true, |(key, _)| logged.is_none_or(|logged| *key < logged))
            };
            old.next_if(comes_first).or_else(|| {
                let (key, (_, value)) = new.next()?;
                old.next_if(|entry| entry.as_ref().is_ok_and(|(replaced, _)| replaced == key));
                Some(value.read().map(|value| (*key, value)))
            })
        })
    }

    fn undeleted(&self, mut rest: Range<Key>) -> Vec<Range<Key>> {
        let mut parts = Vec::new();
        for (deleted, _) in &self.deleted {
            parts.push(rest.start..deleted.start.min(rest.end));
            rest.start = rest.start.max(deleted.end);
        }
        parts.into_iter().chain([rest]).filter(|part| !part.is_empty()).collect()
    }
}
