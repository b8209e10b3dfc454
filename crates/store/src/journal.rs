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

/// The events of a fleet in order, and a snapshot that lets the older ones go.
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
    /// Counts entries. Bookkeeping events take no revision, so revisions alone would not.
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
    /// Makes a group of events durable, all or none. A large group takes several entries, and
    /// recovery ignores them unless the last is there.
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

    /// Stores the fleet as it was at `at`, then drops the older snapshot and all but the last
    /// `history` events before it. Returns the number of items written. Appends can go on meanwhile.
    pub async fn checkpoint(&self, at: Position, snapshot: Snapshot, history: u64) -> Result<u64> {
        tracing::debug!(at.revision, "writing a snapshot");
        let items = self.write_snapshot(at, snapshot.into_items()).await?;
        let floor = at.revision.saturating_sub(history).max(self.floor());
        tracing::debug!(floor, "trimming the journal");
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

    /// Notes, in a store that is about to be seeded, that its going back in time is meant.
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

    /// The next public events after revision `after`, none of them past `committed`, which must be
    /// greater.
    pub async fn read(&self, after: u64, committed: u64) -> Result<Vec<Event>> {
        let space = ENTRIES.start.0;
        let mut rest =
            Key(space, after.saturating_add(1), 0)..Key(space, committed.saturating_add(1), 0);
        let (mut events, mut decoder) = (Vec::new(), codec::Decoder::default());
        // The values of one chunk have one revision, so a scan never starts within it, but may end there.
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
        // The floor rises before anything is deleted, so it is read after the scan.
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
