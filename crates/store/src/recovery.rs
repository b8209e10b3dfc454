//! Rebuilds a fleet from its snapshot and the journal entries after it.

use std::sync::Arc;

use fleetfit_core::{Event, Fleet, Item, Retention, Timestamp};

use crate::codec::Chunk;
use crate::journal::{ENTRIES, FORMAT, MANIFEST, Manifest, RESTORED, SNAPSHOTS, write_format};
use crate::{Error, FORMAT_VERSION, Journal, Key, Position, Result, Store, codec};

const SCAN_BYTES: usize = 2 << 20;

/// A fleet that was rebuilt from its store, up to the position `end`. Rebuilding writes nothing to the store.
pub struct Recovered {
    pub fleet: Fleet,
    pub end: Position,
    /// How many items were read from the snapshot.
    pub snapshot_items: u64,
    /// How many events were applied on top of the snapshot.
    pub replayed: u64,
    store: Arc<dyn Store>,
}

impl Recovered {
    /// Loads the snapshot, and replays the later events. An empty store gives an empty fleet.
    pub async fn read(store: Arc<dyn Store>, retention: Retention) -> Result<Self> {
        check_format(&*store).await?;
        let (fleet, end) = (Fleet::new(retention), Position::default());
        let mut recovered = Self { fleet, end, snapshot_items: 0, replayed: 0, store };
        if let Some(manifest) = manifest(&*recovered.store).await? {
            recovered.load_snapshot(manifest.snapshot).await?;
        }
        recovered.catch_up().await?;
        Ok(recovered)
    }

    async fn load_snapshot(&mut self, at: Position) -> Result<()> {
        let (mut rest, mut decoder) = (at.snapshot(), codec::Decoder::default());
        loop {
            let chunks = self.store.scan(rest.clone(), SCAN_BYTES).await?;
            let missing = || Error::Damaged("part of the snapshot is missing".into());
            if chunks.is_empty() {
                return Err(missing());
            }
            let mut is_whole = false;
            decoder.decode_each(chunks, |key, chunk| {
                if key != rest.start || is_whole {
                    return Err(missing());
                }
                rest.start = key.next();
                let chunk: Chunk<Item> = chunk?;
                self.snapshot_items += chunk.records.len() as u64;
                is_whole = chunk.is_last;
                Ok(chunk.records.into_iter().try_for_each(|item| self.fleet.restore(item))?)
            })?;
            if is_whole {
                self.end = at;
                return Ok(());
            }
        }
    }

    /// Applies every whole group of events that has been stored since the last call.
    pub async fn catch_up(&mut self) -> Result<()> {
        let (mut read, mut group, mut decoder) = (self.end, Vec::new(), codec::Decoder::default());
        loop {
            let entries = self.store.scan(read.entry().next()..ENTRIES.end, SCAN_BYTES).await?;
            if entries.is_empty() {
                return Ok(());
            }
            decoder.decode_each(entries, |Key(_, revision, sequence), chunk| {
                if Some(sequence) != read.sequence.checked_add(1) {
                    let last = read.sequence;
                    return Err(Error::Damaged(format!(
                        "the journal entry after {last} is missing"
                    )));
                }
                read = Position { revision, sequence };
                let chunk: Chunk<Event> = chunk?;
                group.extend(chunk.records);
                if chunk.is_last {
                    self.replayed += group.len() as u64;
                    group.drain(..).try_for_each(|event| self.fleet.apply(&event))?;
                    self.end = read;
                }
                Ok(())
            })?;
        }
    }

    /// Checks the fleet's invariants, and that every retained event can be read.
    pub async fn verify(&self) -> Result<()> {
        self.fleet.verify()?;
        let mut read = manifest(&*self.store).await?.map_or(0, |manifest| manifest.floor);
        let journal = Journal { store: self.store.clone(), floor: read.into() };
        while read < self.end.revision {
            read += journal.read(read, self.end.revision).await?.len() as u64;
        }
        Ok(())
    }

    /// Catches up from another handle to the same data, such as a later view of etcd. Fails with [`Error::Damaged`] if
    /// that store does not hold the position reached so far. The caller should then read the store from the start.
    pub async fn catch_up_from(&mut self, store: Arc<dyn Store>) -> Result<()> {
        // If the store was replaced or rolled back meanwhile, finding no later entry would not mean that the fleet is
        // up to date.
        let still_there = self.end == Position::default()
            || get(&*store, self.end.entry()).await?.is_some()
            || manifest(&*store).await?.is_some_and(|manifest| manifest.snapshot == self.end);
        if !still_there {
            return Err(Error::Damaged(format!(
                "revision {} is no longer in it",
                self.end.revision
            )));
        }
        self.store = store;
        self.catch_up().await
    }

    /// When the store was filled from a backup. `None` if it never was, or if an older release restored it.
    pub async fn restored_at(&self) -> Result<Option<Timestamp>> {
        get(&*self.store, RESTORED).await?.map(|value| codec::decode_one(&value)).transpose()
    }

    /// Readies the store for writing, and removes what a crash left half written.
    pub async fn open_journal(&self) -> Result<Journal> {
        let store = self.store.clone();
        // Records in an older format stay readable. So upgrading a store only takes raising its version, which stops
        // older releases from opening it.
        if check_format(&*store).await? != Some(FORMAT_VERSION) {
            write_format(&*store).await?;
        }
        let manifest = manifest(&*store).await?;
        let unfinished = manifest.map_or(SNAPSHOTS.start, |m| m.snapshot.snapshot().end);
        store.delete(unfinished..SNAPSHOTS.end).await?;
        store.delete(self.end.entry().next()..ENTRIES.end).await?;
        Ok(Journal { store, floor: manifest.map_or(0, |manifest| manifest.floor).into() })
    }
}

/// Returns the store's format version, or `None` for an empty store. Fails if this release cannot read the format.
async fn check_format(store: &dyn Store) -> Result<Option<u32>> {
    // The version is the first key and the first thing written.
    let first = store.scan(FORMAT..ENTRIES.end, 0).await?;
    let Some((key, text)) = first.first() else { return Ok(None) };
    let version = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    match version.filter(|_| *key == FORMAT) {
        Some(version @ 1..=FORMAT_VERSION) => Ok(Some(version)),
        Some(version) if version > FORMAT_VERSION => Err(Error::NewerFormat(version)),
        _ => Err(Error::Damaged("it has data but no format version".into())),
    }
}

async fn manifest(store: &dyn Store) -> Result<Option<Manifest>> {
    let Some(bytes) = get(store, MANIFEST).await? else { return Ok(None) };
    codec::decode_one(&bytes).map(Some)
}

async fn get(store: &dyn Store, key: Key) -> Result<Option<Vec<u8>>> {
    Ok(store.scan(key..key.next(), 0).await?.pop().map(|(_, value)| value))
}
