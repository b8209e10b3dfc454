//! The stored format, and the writing of it.
//!
//! | key | value |
//! |---|---|
//! | `0, 0, 0` | the format version, in decimal digits |
//! | `0, 0, 1` | the manifest: which snapshot is whole, and how much history is kept |
//! | `0, 0, 2` | when the store was filled from a backup, if it was |
//! | `1, sequence, n` | value `n` of the snapshot taken after journal entry `sequence` |
//! | `2, revision, sequence` | a journal entry: a chunk of events that ends at `revision` |

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fleetfit_core::{Event, Snapshot, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Error, Key, Result, Store, codec};

pub const FORMAT_VERSION: u32 = 3;

pub(crate) const FORMAT: Key = Key(0, 0, 0);
pub(crate) const MANIFEST: Key = Key(0, 0, 1);
pub(crate) const RESTORED: Key = Key(0, 0, 2);
pub(crate) const SNAPSHOTS: Range<Key> = Key(1, 0, 0)..Key(2, 0, 0);
pub(crate) const ENTRIES: Range<Key> = Key(2, 0, 0)..Key(3, 0, 0);

/// A fleet's events in order, and a snapshot that allows the older events to be deleted.
pub struct Journal {
    pub(crate) store: Arc<dyn Store>,
    /// The events after this revision are kept.
    pub(crate) floor: AtomicU64,
}

/// The end of a journal entry. The default is the start of the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Position {
    pub revision: u64,
    /// The number of the journal entry. The revision alone cannot identify an entry, because bookkeeping events take no
    /// revision.
    pub sequence: u64,
}

impl Position {
    pub(crate) fn entry(self) -> Key {
        Key(ENTRIES.start.0, self.revision, self.sequence)
    }

    pub(crate) fn snapshot(self) -> Range<Key> {
        Key(SNAPSHOTS.start.0, self.sequence, 0)
            ..Key(SNAPSHOTS.start.0, self.sequence.saturating_add(1), 0)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) snapshot: Position,
    pub(crate) floor: u64,
}

impl Journal {
    /// Makes a group of events durable, all or none. A large group takes several entries, and recovery ignores them
    /// unless the last one was stored.
    pub async fn append(&self, mut end: Position, events: &[Event]) -> Result<Position> {
        if events.is_empty() {
            self.store.confirm().await?;
        }
        let mut events = events.iter().peekable();
        while events.peek().is_some() {
            let chunk = codec::encode(&mut events).checked()?;
            let revision = chunk.last_record.map_or(end.revision, |event| event.revision);
            for value in chunk.values {
                end = Position { revision, sequence: end.sequence + 1 };
                self.store.put(end.entry(), value).await?;
            }
        }
        Ok(end)
    }

    /// Stores a snapshot of the fleet as it was at `at`. Then deletes the older snapshot, and the events before `at`
    /// except for the last `history`. Returns the number of items written. Appends can go on meanwhile.
    pub async fn checkpoint(&self, at: Position, snapshot: Snapshot, history: u64) -> Result<u64> {
        tracing::debug!(at.revision, "writing a snapshot");
        let items = self.write_snapshot(at, snapshot.into_items()).await?;
        let floor = at.revision.saturating_sub(history).max(self.floor());
        tracing::debug!(floor, "trimming the journal");
        self.write_manifest(Manifest { snapshot: at, floor }).await?;
        self.store.delete(SNAPSHOTS.start..at.snapshot().start).await?;
        // Bookkeeping entries that follow the snapshot can have the same revision as it, and must not be deleted.
        self.store
            .delete(ENTRIES.start..Key(ENTRIES.start.0, floor + 1, 0).min(at.entry()))
            .await?;
        Ok(items)
    }

    /// Fills an empty store from a snapshot, with no earlier events. The format version is written last, so that a
    /// partly filled store is refused, and not mistaken for an empty fleet.
    pub async fn seed(store: Arc<dyn Store>, snapshot: Snapshot) -> Result<()> {
        let at = Position { revision: snapshot.revision(), sequence: 0 };
        let journal = Self { store, floor: 0.into() };
        journal.write_snapshot(at, snapshot.into_items()).await?;
        journal.write_manifest(Manifest { snapshot: at, floor: at.revision }).await?;
        write_format(&*journal.store).await
    }

    /// Records that a store is about to be seeded from a backup. The mark shows that the store went back to an earlier
    /// revision on purpose.
    pub async fn mark_restored(store: &dyn Store, now: Timestamp) -> Result<()> {
        store.put(RESTORED, codec::encode_one(&now)).await
    }

    async fn write_snapshot(
        &self,
        at: Position,
        items: impl Iterator<Item = fleetfit_core::Item> + Send,
    ) -> Result<u64> {
        let (mut key, mut count) = (at.snapshot().start, 0);
        let mut items = items.inspect(|_| count += 1).peekable();
        while items.peek().is_some() {
            for value in codec::encode(&mut items).checked()?.values {
                self.store.put(key, value).await?;
                key = key.next();
            }
        }
        Ok(count)
    }

    async fn write_manifest(&self, manifest: Manifest) -> Result<()> {
        self.store.put(MANIFEST, codec::encode_one(&manifest)).await?;
        self.floor.store(manifest.floor, SeqCst);
        Ok(())
    }

    /// The oldest revision that a watch can start after.
    pub fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    /// Reads the next public events after revision `after`, up to revision `committed` at most. `committed` must be
    /// greater than `after`.
    pub async fn read(&self, after: u64, committed: u64) -> Result<Vec<Event>> {
        let space = ENTRIES.start.0;
        let mut rest =
            Key(space, after.saturating_add(1), 0)..Key(space, committed.saturating_add(1), 0);
        let (mut events, mut decoder) = (Vec::new(), codec::Decoder::default());
        // All the values of a chunk have the same revision. So the first scan never starts inside a chunk, but a scan
        // may end inside one.
        while events.is_empty() {
            let entries = self.store.scan(rest.clone(), 32 << 10).await?;
            let Some((last, _)) = entries.last() else { break };
            rest.start = last.next();
            for (_, entry) in entries {
                let records = decoder.decode::<Event>(&entry)?.records.into_iter();
                events.extend(
                    records.filter(|event| event.change.is_public() && event.revision > after),
                );
            }
        }
        // A checkpoint raises the floor before it deletes anything. Reading the floor after the scan therefore detects
        // a deletion that overlapped the scan.
        let floor = self.floor();
        if after < floor {
            return Err(Error::Trimmed { floor });
        }
        let mut expected = events.iter().zip(after.saturating_add(1)..=u64::MAX);
        match !events.is_empty() && expected.all(|(event, next)| event.revision == next) {
            true => Ok(events),
            false => Err(Error::Damaged(format!("events after revision {after} are missing"))),
        }
    }
}

pub(crate) async fn write_format(store: &dyn Store) -> Result<()> {
    store.put(FORMAT, FORMAT_VERSION.to_string().into_bytes()).await
}
