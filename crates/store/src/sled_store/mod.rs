//! The default store: sled in a local directory, behind a write-ahead log.
//!
//! sled 0.34 reuses parts of its file before what replaces them is on disk, so a power cut can ruin a
//! database that is open, even one that is only being read. Recovery therefore never rests on an open
//! one. A write is synced to the [`Log`]. From time to time a fresh database is filled in the
//! background with all that the store holds, and is closed and synced: a [`Generation`]. Only once a
//! pointer names it are the one before it and the log behind it deleted. Reads go to a scratch copy.

mod directory;
mod files;
mod generation;
mod log;
mod tree;
mod v1;
mod view;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{FairMutex, RwLock};

use crate::{Error, Key, Result, Store};
use directory::{Directory, Layout};
use generation::Generation;
use log::{Change, Log};
use view::View;

/// A generation is due when the log is this many times the last one's data. That bounds both how often
/// a value is written again, and how much of a recovery comes from the log.
const LOG_FACTOR: u64 = 2;
/// Writes wait for the next generation once the log is this many times overdue.
const MOST_OVERDUE: u64 = 4;

pub struct SledStore(Arc<Inner>);

struct Inner {
    /// Dropped first, so that sled has closed before the directory is unlocked.
    view: Arc<RwLock<View>>,
    writer: FairMutex<Writer>,
}

struct Writer {
    /// `None` until the first write, if the directory is new or in format version 1.
    files: Option<Files>,
    /// After one failure, what is on disk is unknown, and nothing more may be built on it.
    failed: bool,
    /// Last, so that the lock is held until all else is closed.
    directory: Directory,
}

struct Files {
    log: Log,
    generation: Generation,
    /// The next generation, while it is being built.
    next: Option<JoinHandle<Result<Generation>>>,
}

impl SledStore {
    /// Opens or creates a store, and holds its directory against other processes. One in format
    /// version 1 is migrated by the first write. This blocks.
    pub fn open(path: &Path) -> Result<Self> {
        let mut directory = Directory::lock(path)?;
        let (view, files) = match directory.layout() {
            Layout::Empty => (View::default(), None),
            Layout::V1 => (v1::read(&directory)?, None),
            Layout::Generations => {
                let generation = Generation::current(directory.home())?;
                let mut view = View::on(generation.open(directory.home())?, generation.writes);
                let log = Log::open(directory.home(), generation.next_segment, &mut view)?;
                (view, Some(Files { log, generation, next: None }))
            }
        };
        directory.opened(view.writes())?;
        if let Some(files) = &files {
            files.log.wipe_tail()?;
            files.generation.sweep(directory.home())?;
        }
        let writer = FairMutex::new(Writer { files, failed: false, directory });
        Ok(Self(Arc::new(Inner { view: Arc::new(RwLock::new(view)), writer })))
    }

    /// Whether a directory has a store that was ever written to, sound or not.
    pub fn exists(path: &Path) -> bool {
        Directory::is_used(path)
    }

    /// Whether a process has the store open just now.
    pub fn is_open(path: &Path) -> bool {
        Directory::is_locked(path)
    }

    /// Moves a store's files into a new folder within its directory, and returns that folder.
    pub fn set_aside(path: &Path) -> Result<PathBuf> {
        Directory::set_aside(path)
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
        self.blocking(move |inner| inner.write(Change::Put(key, &value))).await
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.blocking(move |inner| inner.view.read().scan(range, bytes)).await
    }

    async fn delete(&self, range: Range<Key>) -> Result<()> {
        self.blocking(move |inner| {
            let is_empty = inner.view.read().scan(range.clone(), 0)?.is_empty();
            if is_empty { Ok(()) } else { inner.write(Change::Delete(range)) }
        })
        .await
    }
}

impl Inner {
    fn write(&self, change: Change<'_>) -> Result<()> {
        let mut writer = self.writer.lock();
        if writer.failed {
            return Err(std::io::Error::other("an earlier write did not reach the disk").into());
        }
        writer.write(change, &self.view).inspect_err(|_| writer.failed = true)
    }
}

impl Writer {
    fn write(&mut self, change: Change<'_>, view: &Arc<RwLock<View>>) -> Result<()> {
        let files = match &mut self.files {
            Some(files) => files,
            None => self.files.insert(Files::create(&mut self.directory, view)?),
        };
        files.finish_generation()?;
        if !files.log.has_room(&change) {
            files.log.next_segment()?;
            files.begin_generation(self.directory.home(), view);
        }
        let number = view.read().writes() + 1;
        let logged = files.log.append(number, change)?;
        view.write().record(logged);
        Ok(self.directory.count_writes(number)?)
    }
}

impl Files {
    /// Makes the first generation. The directory is as it was until the very last step.
    fn create(directory: &mut Directory, view: &RwLock<View>) -> Result<Self> {
        if directory.layout() == Layout::V1 {
            tracing::info!("migrating the store from format version 1");
        }
        directory.make_way()?;
        let (home, contents) = (directory.home(), view.read().clone());
        let generation = Generation::build(home, 0, contents, view)?;
        let log = Log::open(home, generation.next_segment, &mut view.write())?;
        log.wipe_tail()?;
        directory.adopt_generations(generation.writes)?;
        Ok(Self { log, generation, next: None })
    }

    /// How many times over the log has reached the length at which a generation is due.
    fn overdue(&self) -> u64 {
        let behind = (self.log.segment() - self.generation.next_segment) * log::SEGMENT_BYTES;
        behind / (self.generation.bytes.saturating_mul(LOG_FACTOR)).max(log::SEGMENT_BYTES)
    }

    /// Call it between two segments, which is where a generation ends.
    fn begin_generation(&mut self, home: &Path, view: &Arc<RwLock<View>>) {
        if self.next.is_none() && self.overdue() > 0 {
            let (home, segment, view) = (home.to_owned(), self.log.segment(), view.clone());
            tracing::debug!(segment, "building a generation");
            let contents = view.read().clone();
            self.next = Some(std::thread::spawn(move || {
                Generation::build(&home, segment, contents, &view)
            }));
        }
    }

    fn finish_generation(&mut self) -> Result<()> {
        let must_wait = self.overdue() >= MOST_OVERDUE;
        if let Some(next) = self.next.take_if(|next| must_wait || next.is_finished()) {
            self.generation =
                next.join().map_err(|_| Error::Io(std::io::Error::other("sled panicked")))??;
        }
        Ok(())
    }
}

impl Drop for Files {
    /// Nothing may touch the directory once it is unlocked. If the build failed, the log still stands.
    fn drop(&mut self) {
        self.next.take().map(JoinHandle::join);
    }
}
