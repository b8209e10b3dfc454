//! The default store: sled in a local directory, with what sled 0.34 lacks added.
//!
//! - Its `flush` uses `sync_file_range`, which does not survive a power cut, so an `fdatasync` of its
//!   log file follows.
//! - It writes a tree node of over 128 KiB to a file that it never syncs. A leaf has about 16 values,
//!   so values are cut into parts small enough that no node gets that large.
//! - It takes damage for a torn write, and opens with whatever came before. [`Directory`] counts
//!   writes outside sled, which turns that silent loss into a refusal.

mod directory;

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::FairMutex;

use crate::{Error, Key, Result, Store};
use directory::Directory;

const PART_BYTES: usize = 4000;
/// Sorts after every [`Key`].
const WRITE_COUNT: &[u8] = b"\xffwrites";
/// Nothing is read twice but by a watcher that catches up, and sled can use ten times its setting.
const CACHE_BYTES: u64 = 4 << 20;
/// Parts removed in one turn at the writer's lock, so that a commit never waits long.
const DELETE_PARTS: usize = 64;

pub struct SledStore(Arc<Inner>);

struct Inner {
    db: sled::Db,
    log: File,
    writer: FairMutex<Directory>,
}

impl SledStore {
    /// Opens or creates a store, and holds its directory against other processes. This blocks.
    pub fn open(path: &Path) -> Result<Self> {
        let mut directory = Directory::lock(path)?;
        let sled_path = directory.prepare_sled()?;
        let config = sled::Config::new().path(&sled_path).cache_capacity(CACHE_BYTES);
        let db = config.flush_every_ms(None).open()?;
        let log = File::open(sled_path.join("db"))?;
        // What a killed process wrote may still be only in the page cache, and is about to be served.
        log.sync_all()?;
        let stored = db.get(WRITE_COUNT)?.and_then(|bytes| bytes.first_chunk().copied());
        directory.opened(stored.map_or(0, u64::from_be_bytes))?;
        Ok(Self(Arc::new(Inner { db, log, writer: FairMutex::new(directory) })))
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Inner) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let inner = self.0.clone();
        tokio::task::spawn_blocking(move || work(&inner)).await.map_err(std::io::Error::other)?
    }
}

#[async_trait::async_trait]
impl Store for SledStore {
    async fn put(&self, key: Key, value: Vec<u8>) -> Result<()> {
        self.blocking(move |inner| inner.put(key, &value)).await
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.blocking(move |inner| inner.scan(range, bytes)).await
    }

    async fn delete(&self, range: Range<Key>) -> Result<()> {
        self.blocking(move |inner| inner.delete(range)).await
    }
}

impl Inner {
    /// A value ends at its first part that is not full, so it can replace a longer one in place.
    fn put(&self, key: Key, value: &[u8]) -> Result<()> {
        let mut batch = sled::Batch::default();
        for part in 0..=value.len() / PART_BYTES {
            let bytes = &value[part * PART_BYTES..value.len().min((part + 1) * PART_BYTES)];
            batch.insert([&key.to_bytes()[..], &(part as u16).to_be_bytes()].concat(), bytes);
        }
        let mut directory = self.writer.lock();
        batch.insert(WRITE_COUNT, &(directory.writes() + 1).to_be_bytes());
        self.db.apply_batch(batch)?;
        self.db.flush()?;
        self.log.sync_data()?;
        Ok(directory.count_write()?)
    }

    fn parts(&self, range: &Range<Key>) -> sled::Iter {
        self.db.range(range.start.to_bytes()..range.end.to_bytes())
    }

    fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let (mut entries, mut total) = (Vec::new(), 0);
        let mut partial: Option<(Key, Vec<u8>)> = None;
        for part in self.parts(&range) {
            let (name, part) = part?;
            let key = Key::from_bytes(&name)?;
            if name.ends_with(&[0, 0]) {
                partial = Some((key, Vec::new()));
            }
            // A value without its start or end is being deleted. If it is damaged instead, its
            // reader will find it missing.
            let Some((_, value)) = partial.as_mut().filter(|(own, _)| *own == key) else {
                continue;
            };
            value.extend_from_slice(&part);
            if part.len() < PART_BYTES {
                total += value.len();
                entries.extend(partial.take());
                if total >= bytes {
                    break;
                }
            }
        }
        Ok(entries)
    }

    fn delete(&self, range: Range<Key>) -> Result<()> {
        loop {
            let names = self.parts(&range).keys().take(DELETE_PARTS);
            let names = names.collect::<Result<Vec<_>, _>>()?;
            if names.is_empty() {
                return Ok(());
            }
            let _turn = self.writer.lock();
            for name in names {
                self.db.remove(name)?;
            }
        }
    }
}

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(cause) if cause.kind() != std::io::ErrorKind::UnexpectedEof => {
                Self::Io(cause)
            }
            other => Self::Damaged(format!("sled reports: {other}")),
        }
    }
}
