//! The default store: sled in a local directory, behind a write-ahead log.
//!
//! sled 0.34 reuses parts of its file before what replaces them is on disk. So a power cut can ruin a database that is
//! open, even if it is only being read. Recovery therefore never depends on an open database:
//!
//! - Each write is synced to the [`Log`].
//! - From time to time, a background thread fills a fresh database with all that the store holds, and then closes and
//!   syncs it. Such a database is a [`Generation`].
//! - A pointer file is then changed to name the new generation. Only after that are the previous generation and the
//!   older part of the log deleted.
//! - Reads go to a scratch copy of the generation.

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

/// A new generation is due when the log is this many times the size of the current generation's data. That bounds how
/// often a value is rewritten, and how much of the log a recovery must read.
const LOG_FACTOR: u64 = 2;
/// Writes wait for the next generation once the log is this many times the length at which that generation was due.
const MOST_OVERDUE: u64 = 4;

pub struct SledStore(Arc<Inner>);

struct Inner {
    /// This field is dropped first, so that sled has closed before the directory is unlocked.
    view: Arc<RwLock<View>>,
    writer: FairMutex<Writer>,
}

struct Writer {
    /// `None` until the first write, if the directory is new or in format version 1.
    files: Option<Files>,
    /// Whether a write has failed. What is on disk is then unknown, so all later writes are refused.
    failed: bool,
    /// This field is dropped last, so that the directory stays locked until everything else is closed.
    directory: Directory,
}

struct Files {
    log: Log,
    generation: Generation,
    /// The next generation, while it is being built.
    next: Option<JoinHandle<Result<Generation>>>,
}

impl SledStore {
    /// Opens or creates a store, and locks its directory against other processes. A store in format version 1 is
    /// migrated by its first write. This function blocks.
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

    /// Whether a directory holds a store that was ever written to, even a damaged one.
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
    /// Makes the first generation. Until the very last step, a crash leaves the directory in its old layout.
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

    /// The log's length, as a multiple of the length at which a new generation is due. 0 means that none is due yet.
    fn overdue(&self) -> u64 {
        let behind = (self.log.segment() - self.generation.next_segment) * log::SEGMENT_BYTES;
        behind / (self.generation.bytes.saturating_mul(LOG_FACTOR)).max(log::SEGMENT_BYTES)
    }

    /// Starts building a generation in the background, if one is due. Call this only between two segments of the log,
    /// because a generation must end where a segment does.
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
    /// Waits for a build in progress, since nothing may touch the directory once it is unlocked. A failed build loses
    /// nothing, because the log still holds the writes.
    fn drop(&mut self) {
        self.next.take().map(JoinHandle::join);
    }
}
