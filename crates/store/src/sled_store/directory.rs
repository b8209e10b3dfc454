//! The data directory: its lock, its layout, and a count of the writes that were acknowledged.
//!
//! Damage to the log looks like a torn write, so without the count the store would open and silently lose the later
//! writes. With the count, it refuses to open.
//!
//! The count's file also says which layout is in force. Replacing that file is therefore the single step that commits a
//! migration. After it, a release that knows only format version 1 cannot read the directory.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use super::files::{MIGRATING, POINTER, V1_LOG, V1_SCRATCH, V1_SLED};
use super::files::{is_own, remove, remove_v1_files, replace, sync_directory};
use crate::{Error, Result};

const WRITES: &str = "writes";
/// The subfolder for the store's other files, where they cannot be mistaken for a user's.
const HOME: &str = "fleetfit-store";
const LOCK: &str = "lock";
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    Empty,
    V1,
    Generations,
}

/// A data directory, which is locked against other processes until this is dropped.
pub(super) struct Directory {
    path: PathBuf,
    home: PathBuf,
    layout: Layout,
    /// The count of acknowledged writes that was on disk when the directory was locked.
    acknowledged: u64,
    /// The file that counts writes. It is updated after each sync of the log, but is not itself synced. So the count
    /// may lag behind the log, but is never ahead of it.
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
        // The count's file is moved last. If a crash comes before that, what is left is refused as damaged.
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

    /// Finishes opening the directory. `stored` is how many writes can be read back, and it is an error if more than
    /// that were acknowledged.
    pub(super) fn opened(&mut self, stored: u64) -> Result<()> {
        if stored < self.acknowledged {
            let acknowledged = self.acknowledged;
            let lost =
                format!("{acknowledged} writes were acknowledged, but only {stored} can be read");
            return Err(Error::Damaged(lost));
        }
        if self.layout == Layout::Generations {
            // A process that was killed may have renamed the count's file without syncing the directory.
            sync_directory(&self.path)?;
            self.witness = Some(File::options().write(true).open(self.path.join(WRITES))?);
            self.finish_migration()?;
        }
        Ok(())
    }

    /// Readies `home` for a first generation. Fails if `home` holds any file that the store did not make.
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
        // A pointer that is already here was left by an interrupted attempt, or belongs to a store that an older
        // release's restore replaced. Such a store is moved aside, and not deleted.
        let was_cut_short = self.home.join(MIGRATING).exists()
            || (self.layout == Layout::Empty && self.path.join(WRITES).exists());
        if !was_cut_short && self.home.join(POINTER).exists() {
            let aside = new_folder(&self.path)?.join(HOME);
            fs::create_dir(&aside)?;
            names.iter().try_for_each(|name| fs::rename(self.home.join(name), aside.join(name)))?;
        } else {
            // Remove the pointer first, and keep the file that marks a migration.
            remove(&self.home.join(POINTER))?;
            names
                .iter()
                .filter(|name| *name != MIGRATING)
                .try_for_each(|name| remove(&self.home.join(name)))?;
        }
        match self.layout {
            Layout::V1 => File::create(self.home.join(MIGRATING))?.sync_all()?,
            // A count of zero says that the files made after it may be thrown away.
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

/// Reads the directory's layout, and a lower bound on how many writes were acknowledged.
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
