//! The stored format, and the writing of it.
//!
//! | key | value |
//! |---|---|
//! | `0, 0, 0` | the format version, in decimal digits |
//! | `0, 0, 1` | the manifest: which snapshot is whole, and how much history is kept |
//! | `1, sequence, n` | chunk `n` of the snapshot taken after journal entry `sequence` |
//! | `2, revision, sequence` | a journal entry: a chunk of events that ends at `revision` |

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fleetfit_core::{Event, Snapshot};
use serde::{Deserialize, Serialize};

use crate::{Error, Key, Result, Store, codec};

pub const FORMAT_VERSION: u32 = 2;

pub(crate) const FORMAT: Key = Key(0, 0, 0);
pub(crate) const MANIFEST: Key = Key(0, 0, 1);
pub(crate) const SNAPSHOTS: Range<Key> = Key(1, 0, 0)..Key(2, 0, 0);
pub(crate) const ENTRIES: Range<Key> = Key(2, 0, 0)..Key(3, 0, 0);

/// The events of a fleet in order, and a snapshot that lets the older ones go.
pub struct Journal {
    pub(crate) store: Arc<dyn Store>,
    /// The events after this revision are kept.
    pub(crate) floor: AtomicU64,
}

/// The end of a journal entry. The default is the start of the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub revision: u64,
    /// Counts entries. Bookkeeping events take no revision, so revisions alone would not.
    pub sequence: u64,
}

impl Position {
    pub(crate) fn entry(self) -> Key {
        Key(ENTRIES.start.0, self.revision, self.sequence)
    }

    pub(crate) fn snapshot(self) -> Range<Key> {
        Key(SNAPSHOTS.start.0, self.sequence, 0)..Key(SNAPSHOTS.start.0, self.sequence + 1, 0)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) snapshot: Position,
    pub(crate) floor: u64,
}

impl Journal {
    /// Makes a group of events durable, all or none. A large group takes several entries, and
    /// recovery ignores them unless the last is there.
    pub async fn append(&self, mut end: Position, events: &[Event]) -> Result<Position> {
        if events.is_empty() {
            self.store.confirm().await?;
        }
        let mut events = events.iter().peekable();
        while events.peek().is_some() {
            let (chunk, last) = codec::encode(&mut events);
            let revision = last.map_or(end.revision, |event| event.revision);
            end = Position { revision, sequence: end.sequence + 1 };
            self.store.put(end.entry(), chunk).await?;
        }
        Ok(end)
    }

    /// Stores the fleet as it was at `at`, then drops the older snapshot and all but the last
    /// `history` events before it. Returns the number of items written. Appends can go on meanwhile.
    pub async fn checkpoint(&self, at: Position, snapshot: Snapshot, history: u64) -> Result<u64> {
        let items = self.write_snapshot(at, snapshot.into_items()).await?;
        let floor = at.revision.saturating_sub(history).max(self.floor());
        self.write_manifest(Manifest { snapshot: at, floor }).await?;
        self.store.delete(SNAPSHOTS.start..at.snapshot().start).await?;
        // Entries after the snapshot can have its revision, and must stay.
        self.store
            .delete(ENTRIES.start..Key(ENTRIES.start.0, floor + 1, 0).min(at.entry()))
            .await?;
        Ok(items)
    }

    /// Fills an empty store with a fleet that has no history. The format version goes last, so that a
    /// store that was only partly filled is refused, and not taken for an empty fleet.
    pub async fn seed(store: Arc<dyn Store>, snapshot: Snapshot) -> Result<()> {
        let at = Position { revision: snapshot.revision(), sequence: 0 };
        let journal = Self { store, floor: 0.into() };
        journal.write_snapshot(at, snapshot.into_items()).await?;
        journal.write_manifest(Manifest { snapshot: at, floor: at.revision }).await?;
        write_format(&*journal.store).await
    }

    async fn write_snapshot(
        &self,
        at: Position,
        items: impl Iterator<Item = fleetfit_core::Item> + Send,
    ) -> Result<u64> {
        let (mut key, mut count) = (at.snapshot().start, 0);
        let mut items = items.inspect(|_| count += 1).peekable();
        while items.peek().is_some() {
            self.store.put(key, codec::encode(&mut items).0).await?;
            key = key.next();
        }
        Ok(count)
    }

    async fn write_manifest(&self, manifest: Manifest) -> Result<()> {
        self.store.put(MANIFEST, codec::encode(&mut [manifest].iter().peekable()).0).await?;
        self.floor.store(manifest.floor, SeqCst);
        Ok(())
    }

    /// The oldest revision that a watch can start after.
    pub fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    /// The next public events after revision `after`, none of them past `committed`, which must be
    /// greater.
    pub async fn read(&self, after: u64, committed: u64) -> Result<Vec<Event>> {
        let space = ENTRIES.start.0;
        let entries =
            self.store.scan(Key(space, after + 1, 0)..Key(space, committed + 1, 0), 32 << 10);
        let mut events = Vec::new();
        for (_, entry) in entries.await? {
            let records = codec::decode::<Event>(&entry)?.records.into_iter();
            events
                .extend(records.filter(|event| event.change.is_public() && event.revision > after));
        }
        // The floor rises before anything is deleted, so it is read after the scan.
        let floor = self.floor();
        if after < floor {
            return Err(Error::Trimmed { floor });
        }
        match !events.is_empty()
            && events.iter().zip(after + 1..).all(|(e, next)| e.revision == next)
        {
            true => Ok(events),
            false => Err(Error::Damaged(format!("events after revision {after} are missing"))),
        }
    }
}

pub(crate) async fn write_format(store: &dyn Store) -> Result<()> {
    store.put(FORMAT, FORMAT_VERSION.to_string().into_bytes()).await
}
