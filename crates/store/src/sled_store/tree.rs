//! sled itself, with what release 0.34 lacks added.
//!
//! - Its `flush` uses `sync_file_range`, which does not survive a power cut, so an `fdatasync` of its
//!   file follows.
//! - It writes a node of over 128 KiB to a file that it never syncs. A leaf has about 16 values, so
//!   values are cut into parts small enough that no node gets that large.

use std::fs::File;
use std::ops::Range;
use std::path::Path;

use super::log::Write;
use crate::{Error, Key, Result};

/// Far under that size, since sled keeps a thousand leaves or so in memory whatever its setting.
const PART_BYTES: usize = 1000;
/// The number of the last write that the tree holds. It sorts after every [`Key`].
const WRITE_COUNT: &[u8] = b"\xffwrites";
/// Nothing is read twice but by a watcher that catches up, and sled can use ten times its setting.
const CACHE_BYTES: u64 = 2 << 20;

pub(super) struct Tree {
    db: sled::Db,
    file: File,
}

impl Tree {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let config =
            sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let tree = Self { db: config.open()?, file: File::open(path.join("db"))? };
        // What a killed process wrote may still be only in the page cache.
        tree.sync().map(|()| tree)
    }

    pub(super) fn writes(&self) -> Result<u64> {
        let stored = self.db.get(WRITE_COUNT)?.and_then(|bytes| bytes.first_chunk().copied());
        Ok(stored.map_or(0, u64::from_be_bytes))
    }

    /// Makes the writes durable. The count is stored only once they are, so it is never ahead; and
    /// after a crash the log repeats whatever the count does not cover.
    pub(super) fn apply(&self, writes: &[Write]) -> Result<()> {
        let Some(last) = writes.last() else { return Ok(()) };
        for Write { key, value, .. } in writes {
            // A value ends at its first part that is not full, so it can replace a longer one in place.
            for part in 0..=value.len() / PART_BYTES {
                let bytes = &value[part * PART_BYTES..value.len().min((part + 1) * PART_BYTES)];
                self.db
                    .insert([&key.to_bytes()[..], &(part as u16).to_be_bytes()].concat(), bytes)?;
            }
        }
        self.sync()?;
        self.db.insert(WRITE_COUNT, &last.number.to_be_bytes())?;
        self.sync()
    }

    fn sync(&self) -> Result<()> {
        self.db.flush()?;
        Ok(self.file.sync_data()?)
    }

    fn parts(&self, range: &Range<Key>) -> sled::Iter {
        self.db.range(range.start.to_bytes()..range.end.to_bytes())
    }

    pub(super) fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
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

    pub(super) fn delete(&self, range: Range<Key>) -> Result<()> {
        for name in self.parts(&range).keys() {
            self.db.remove(name?)?;
        }
        self.sync()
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
