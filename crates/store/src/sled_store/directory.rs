//! The data directory: its lock, which layout it has, and a count of the writes that were acknowledged.
//!
//! Damage to the log looks like a torn write, and the store would open with whatever came before it.
//! The count turns that silent loss into a refusal. Its file also says which layout is in force, so
//! replacing it is the one step that migrates, and the release of format version 1 cannot read it then.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use super::files::{MIGRATING, POINTER, V1_LOG, V1_SCRATCH, V1_SLED};
use super::files::{is_own, remove, remove_v1_files, replace, sync_directory};
use crate::{Error, Result};

const WRITES: &str = "writes";
/// Every other file of the store is in here, where none can be mistaken for a user's.
const HOME: &str = "fleetfit-store";
const LOCK: &str = "lock";
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    Empty,
    V1,
    Generations,
}

/// Holds the lock until it is dropped.
pub(super) struct Directory {
    path: PathBuf,
    home: PathBuf,
    layout: Layout,
    /// As the directory was found.
    acknowledged: u64,
    /// Written after each sync, and not itself synced: it may lag, but is never ahead.
    witness: Option<File>,
    _lock: File,
}

impl Directory {
    pub(super) fn lock(path: &Path) -> Result<Self> {
        let _lock = lock(path)?;
        let (layout, acknowledged) = survey(path)?;
        Ok(Self {
            path: path.into(),
            home: path.join(HOME),
            layout,
            acknowledged,
            witness: None,
            _lock,
        })
    }

    pub(super) fn is_used(path: &Path) -> bool {
        survey(path).map_or(true, |(layout, _)| layout != Layout::Empty)
    }

    pub(super) fn is_locked(path: &Path) -> bool {
        File::open(path.join(LOCK))
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub(super) fn set_aside(path: &Path) -> Result<PathBuf> {
        let _lock = lock(path)?;
        let folder = new_folder(path)?;
        let is_migrating = path.join(HOME).join(MIGRATING).exists();
        let has_v1 = match survey(path) {
            Ok((Layout::V1, _)) => true,
            Ok(_) => is_migrating,
            Err(_) => is_migrating || path.join(V1_SLED).join("db").exists(),
        };
        // The count goes last: until then, what is left is refused as damaged.
        let names = [V1_SLED, V1_LOG].into_iter().filter(|_| has_v1).chain([HOME, WRITES]);
        for name in names.filter(|name| path.join(name).exists()) {
            fs::rename(path.join(name), folder.join(name))?;
        }
        sync_directory(&folder)?;
        Ok(sync_directory(path).map(|()| folder)?)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn home(&self) -> &Path {
        &self.home
    }

    pub(super) fn layout(&self) -> Layout {
        self.layout
    }

    /// Takes the count of writes that can be read back.
    pub(super) fn opened(&mut self, stored: u64) -> Result<()> {
        if stored < self.acknowledged {
            let acknowledged = self.acknowledged;
            let lost =
                format!("{acknowledged} writes were acknowledged, but only {stored} can be read");
            return Err(Error::Damaged(lost));
        }
        if self.layout == Layout::Generations {
            // A process that was killed may have left the count's new name unsynced.
            sync_directory(&self.path)?;
            self.witness = Some(File::options().write(true).open(self.path.join(WRITES))?);
            self.finish_migration()?;
        }
        Ok(())
    }

    /// Readies `home` for a first generation, and refuses one that has anything of a user's.
    pub(super) fn make_way(&self) -> Result<()> {
        fs::create_dir_all(&self.home)?;
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.home)? {
            match entry?.file_name() {
                name if name == V1_SCRATCH => {}
                name if name.to_str().is_some_and(is_own) => names.push(name),
                name => {
                    let path = self.home.join(name);
                    return Err(Error::Refused(format!(
                        "{path:?} is not fleetfit's; move it, or use another directory"
                    )));
                }
            }
        }
        // Unless an attempt was cut short, this is a store that the older release's restore replaced.
        let was_cut_short = self.home.join(MIGRATING).exists()
            || (self.layout == Layout::Empty && self.path.join(WRITES).exists());
        if !was_cut_short && self.home.join(POINTER).exists() {
            let aside = new_folder(&self.path)?.join(HOME);
            fs::create_dir(&aside)?;
            names.iter().try_for_each(|name| fs::rename(self.home.join(name), aside.join(name)))?;
        } else {
            // The pointer goes first, and the mark of a migration stays.
            remove(&self.home.join(POINTER))?;
            names
                .iter()
                .filter(|name| *name != MIGRATING)
                .try_for_each(|name| remove(&self.home.join(name)))?;
        }
        match self.layout {
            Layout::V1 => File::create(self.home.join(MIGRATING))?.sync_all()?,
            // A count of zero says that what follows may be thrown away.
            _ => replace(
                &self.path.join(WRITES),
                &self.home.join("writes.new"),
                line(Layout::V1, 0).as_bytes(),
            )?,
        }
        sync_directory(&self.path.join(".."))?;
        Ok(sync_directory(&self.path)?)
    }

    /// Puts the first generation in force.
    pub(super) fn adopt_generations(&mut self, writes: u64) -> Result<()> {
        let text = line(Layout::Generations, writes);
        replace(&self.path.join(WRITES), &self.home.join("writes.new"), text.as_bytes())?;
        self.layout = Layout::Generations;
        self.opened(writes)
    }

    fn finish_migration(&self) -> io::Result<()> {
        if self.home.join(MIGRATING).try_exists()? {
            remove_v1_files(&self.path)?;
            sync_directory(&self.path)?;
            remove(&self.home.join(V1_SCRATCH))?;
            remove(&self.home.join(MIGRATING))?;
            sync_directory(&self.home)?;
        }
        Ok(())
    }

    pub(super) fn count_writes(&self, writes: u64) -> io::Result<()> {
        let witness = self.witness.as_ref().expect("a store that is written to has generations");
        witness.write_all_at(line(Layout::Generations, writes).as_bytes(), 0)
    }
}

fn new_folder(path: &Path) -> io::Result<PathBuf> {
    let mut folders = (1..).map(|n| path.join(format!("replaced-{n}")));
    let folder = folders.find(|folder| !folder.exists()).expect("some name is free");
    fs::create_dir(&folder).map(|()| folder)
}

/// The layout, and how many writes were acknowledged at the least.
fn survey(path: &Path) -> Result<(Layout, u64)> {
    let mut text = Vec::new();
    match File::open(path.join(WRITES)) {
        Ok(file) => file.take(100).read_to_end(&mut text)?,
        Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(cause.into()),
        Err(_)
            if path.join(V1_SLED).join("db").exists() || path.join(HOME).join(POINTER).exists() =>
        {
            return Err(Error::Damaged(format!("the file {WRITES:?} is missing")));
        }
        Err(_) => return Ok((Layout::Empty, 0)),
    };
    let writes =
        str::from_utf8(&text).ok().and_then(|text| text.get(..20)?.parse().ok()).unwrap_or(0);
    match [Layout::V1, Layout::Generations]
        .into_iter()
        .find(|layout| line(*layout, writes).as_bytes() == text)
    {
        Some(Layout::V1) if writes == 0 => Ok((Layout::Empty, 0)),
        Some(layout) => Ok((layout, writes)),
        None => {
            Err(Error::Damaged(format!("the file {WRITES:?} is unreadable, or is not fleetfit's")))
        }
    }
}

fn line(layout: Layout, writes: u64) -> String {
    let mark = if layout == Layout::Generations { " generations" } else { "" };
    format!("{writes:020} {:08x}{mark}\n", crc32fast::hash(&writes.to_be_bytes()))
}

fn lock(path: &Path) -> Result<File> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let file = File::options().create(true).append(true).open(path.join(LOCK))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::InUse),
        Err(TryLockError::Error(cause)) => Err(cause.into()),
    }
}
