//! One sled database. It is filled once, and after that only copies of it are opened.
//!
//! sled writes a node of over 128 KiB to a file of its own. A leaf has about 16 values, so this module cuts values into
//! parts small enough that no node gets that large. A database is then always a flat folder.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::{Error, Key, Result};

/// The size of the parts that a value is cut into. It is far smaller than the limit on nodes requires, because sled
/// keeps about a thousand leaves in memory whatever its cache size.
const PART_BYTES: usize = 1000;
/// The key whose value is the number of the last write that the tree holds. It sorts after every [`Key`].
const WRITE_COUNT: &[u8] = b"\xffwrites";
/// sled's cache size. It is small because only a watcher that is catching up reads anything twice, and because sled can
/// use ten times what it is given.
const CACHE_BYTES: u64 = 2 << 20;
pub(super) const EVERY_KEY: Range<Key> = Key(0, 0, 0)..Key(u8::MAX, 0, 0);

/// An open scratch copy of a database. Dropping it deletes the copy.
pub(super) struct Tree {
    db: sled::Db,
    path: PathBuf,
}

fn open(path: &Path) -> sled::Result<sled::Db> {
    sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None).open()
}

/// Makes a database from `entries` and closes it, without syncing it. Returns the total size of its values.
pub(super) fn fill(
    path: &Path,
    entries: impl Iterator<Item = Result<(Key, Vec<u8>)>>,
    writes: u64,
) -> Result<u64> {
    let (db, mut bytes) = (open(path)?, 0);
    for entry in entries {
        let (key, value) = entry?;
        // A value ends at its first part that is not full.
        for part in 0..=value.len() / PART_BYTES {
            let bytes = &value[part * PART_BYTES..value.len().min((part + 1) * PART_BYTES)];
            db.insert([&key.to_bytes()[..], &(part as u16).to_be_bytes()].concat(), bytes)?;
        }
        bytes += value.len() as u64;
    }
    db.insert(WRITE_COUNT, &writes.to_be_bytes())?;
    db.flush()?;
    Ok(bytes)
}

impl Tree {
    pub(super) fn open(copy: PathBuf) -> Result<Self> {
        Ok(Self { db: open(&copy)?, path: copy })
    }

    pub(super) fn writes(&self) -> Result<u64> {
        let stored = self.db.get(WRITE_COUNT)?.and_then(|bytes| bytes.first_chunk().copied());
        Ok(stored.map_or(0, u64::from_be_bytes))
    }

    pub(super) fn entries(
        &self,
        range: &Range<Key>,
    ) -> impl Iterator<Item = Result<(Key, Vec<u8>)>> + use<> {
        let mut partial: Option<(Key, Vec<u8>)> = None;
        let mut take = move |part: sled::Result<(sled::IVec, sled::IVec)>| {
            let (name, part) = part?;
            let key = Key::from_bytes(&name)?;
            if name.ends_with(&[0, 0]) {
                partial = Some((key, Vec::new()));
            }
            // A database in format version 1 can hold the last parts of a value that was being deleted, or that has
            // been replaced. Skip such parts.
            let Some((_, value)) = partial.as_mut().filter(|(own, _)| *own == key) else {
                return Ok(None);
            };
            value.extend_from_slice(&part);
            Ok(partial.take_if(|_| part.len() < PART_BYTES))
        };
        self.db
            .range(range.start.to_bytes()..range.end.to_bytes())
            .filter_map(move |part| take(part).transpose())
    }
}

impl Drop for Tree {
    /// Deletes the copy. If that fails, the next start removes what is left.
    fn drop(&mut self) {
        _ = std::fs::remove_dir_all(&self.path);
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
