//! The data directory: its lock, and a count of the writes that were acknowledged.
//!
//! Damage looks like a torn write to sled and to the log, and both would open with whatever came
//! before it. The count turns that silent loss into a refusal.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use crate::{Error, Result};

pub(super) const SLED: &str = "sled";
pub(super) const LOG: &str = "log";
const WRITES: &str = "writes";

/// Holds the lock until it is dropped.
pub(super) struct Directory {
    path: PathBuf,
    _lock: File,
    /// Written after each sync, and not itself synced: it may lag, but is never ahead.
    witness: File,
    writes: u64,
}

impl Directory {
    pub(super) fn lock(path: &Path) -> Result<Self> {
        let lock = lock(path)?;
        let witness = path.join(WRITES);
        if !witness.try_exists()? {
            if path.join(SLED).try_exists()? {
                return Err(Error::Damaged("the file \"writes\" is missing".into()));
            }
            let mut file = File::create(path.join("writes.new"))?;
            file.write_all(line(0).as_bytes())?;
            file.sync_all()?;
            fs::rename(path.join("writes.new"), &witness)?;
            sync_directory(path)?;
        }
        let text = fs::read(&witness)?;
        let writes = str::from_utf8(&text).ok().and_then(|text| text.get(..20)?.parse().ok());
        let writes = writes.filter(|writes| line(*writes).as_bytes() == text);
        Ok(Self {
            writes: writes
                .ok_or_else(|| Error::Damaged("the file \"writes\" is unreadable".into()))?,
            witness: File::options().write(true).open(witness)?,
            path: path.into(),
            _lock: lock,
        })
    }

    pub(super) fn is_used(path: &Path) -> bool {
        fs::read(path.join(WRITES))
            .map_or(path.join(SLED).exists(), |text| text != line(0).as_bytes())
    }

    pub(super) fn set_aside(path: &Path) -> Result<PathBuf> {
        let _lock = lock(path)?;
        let mut folders = (1..).map(|n| path.join(format!("replaced-{n}")));
        let folder = folders.find(|folder| !folder.exists()).expect("some name is free");
        fs::create_dir(&folder)?;
        // The count goes last: until then, what is left is refused as damaged.
        for name in [SLED, LOG, WRITES].into_iter().filter(|name| path.join(name).exists()) {
            fs::rename(path.join(name), folder.join(name))?;
        }
        Ok(folder)
    }

    /// Clears away what a kill during an earlier open left.
    pub(super) fn clear_leftovers(&self) -> Result<()> {
        let sled = self.path.join(SLED);
        if self.writes == 0 {
            // Nothing was ever acknowledged, and sled may have been killed while making its files.
            return match fs::remove_dir_all(&sled) {
                Err(cause) if cause.kind() != ErrorKind::NotFound => Err(cause.into()),
                _ => Ok(()),
            };
        }
        if !sled.join("db").try_exists()? {
            return Err(Error::Damaged("the file \"sled/db\" is missing".into()));
        }
        // sled would take its own unfinished snapshot for the newest one, and report corruption.
        for entry in fs::read_dir(&sled)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    /// Takes the count of writes that can be read back.
    pub(super) fn opened(&mut self, stored: u64) -> Result<()> {
        if stored < self.writes {
            let acknowledged = self.writes;
            let lost =
                format!("{acknowledged} writes were acknowledged, but only {stored} can be read");
            return Err(Error::Damaged(lost));
        }
        if self.writes == 0 {
            File::open(self.path.join("sled/conf"))?.sync_all()?;
            sync_directory(&self.path.join(".."))?;
        }
        self.writes = stored;
        sync_directory(&self.path.join(SLED))?;
        Ok(sync_directory(&self.path)?)
    }

    pub(super) fn writes(&self) -> u64 {
        self.writes
    }

    pub(super) fn count_write(&mut self) -> io::Result<()> {
        self.writes += 1;
        self.witness.write_all_at(line(self.writes).as_bytes(), 0)?;
        // Zero means that sled's files may be thrown away, so this one step must not lag.
        if self.writes == 1 { self.witness.sync_data() } else { Ok(()) }
    }
}

fn lock(path: &Path) -> Result<File> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let file = File::options().create(true).append(true).open(path.join("lock"))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::InUse),
        Err(TryLockError::Error(cause)) => Err(cause.into()),
    }
}

fn line(writes: u64) -> String {
    format!("{writes:020} {:08x}\n", crc32fast::hash(&writes.to_be_bytes()))
}

fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
