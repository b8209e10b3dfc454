//! The default store: sled in a local directory, behind a small write-ahead log.
//!
//! A durable sled write takes two trips to the disk and wakes its whole thread pool, which costs more
//! than the rest of a placement. So a write is synced to the [`Log`], and moves to the [`Tree`] in the
//! background, half a log at a time. Opening the store moves over what a crash left behind.

mod directory;
mod log;
mod tree;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::FairMutex;

use crate::{Key, Result, Store};
use directory::Directory;
use log::{Log, Write};
use tree::Tree;

pub struct SledStore(Arc<Inner>);

struct Inner {
    /// Dropped first, so that sled has closed before the directory is unlocked.
    tree: Arc<Tree>,
    writer: FairMutex<Writer>,
}

type Mover = JoinHandle<Result<()>>;

struct Writer {
    log: Log,
    /// In the log's current half, and not in the tree.
    pending: Vec<Write>,
    /// The other half's writes, while they are on their way to the tree.
    moving: Option<(Arc<[Write]>, Mover)>,
    /// After one failure, the log may hold the only copy of some writes, and must not be overwritten.
    failed: bool,
    /// Last, so that the lock is held until all else is closed.
    directory: Directory,
}

impl SledStore {
    /// Opens or creates a store, and holds its directory against other processes. This blocks.
    pub fn open(path: &Path) -> Result<Self> {
        let mut directory = Directory::lock(path)?;
        directory.clear_leftovers()?;
        let tree = Tree::open(&path.join(directory::SLED))?;
        let (log, logged) = Log::open(&path.join(directory::LOG))?;
        let mut last = tree.writes()?;
        let follows = |write: &Write| (write.number == last + 1).then(|| last += 1).is_some();
        let missed: Vec<_> = logged.into_iter().filter(follows).collect();
        directory.opened(last)?;
        tree.apply(&missed)?;
        let writer = Writer { log, pending: Vec::new(), moving: None, failed: false, directory };
        Ok(Self(Arc::new(Inner { tree: Arc::new(tree), writer: FairMutex::new(writer) })))
    }

    /// Whether a directory has a store that was ever written to, sound or not.
    pub fn exists(path: &Path) -> bool {
        Directory::is_used(path)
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
        self.blocking(move |inner| inner.write(|writer| writer.put(key, value, &inner.tree))).await
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.blocking(move |inner| inner.scan(range, bytes)).await
    }

    async fn delete(&self, range: Range<Key>) -> Result<()> {
        self.blocking(move |inner| {
            inner.write(|writer| writer.settle(&range, &inner.tree))?;
            inner.tree.delete(range)
        })
        .await
    }
}

impl Inner {
    fn write(&self, work: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        let mut writer = self.writer.lock();
        if writer.failed {
            return Err(std::io::Error::other("an earlier write did not reach the disk").into());
        }
        work(&mut writer).inspect_err(|_| writer.failed = true)
    }

    /// Only a reader that has reached the newest writes has to wait for them to be moved.
    fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let unsettled = self.writer.lock().unsettled(&range).map(|write| write.key).min();
        let older = self.tree.scan(range.start..unsettled.unwrap_or(range.end), bytes)?;
        if unsettled.is_none() || !older.is_empty() {
            return Ok(older);
        }
        self.write(|writer| writer.settle(&range, &self.tree))?;
        self.tree.scan(range, bytes)
    }
}

impl Writer {
    fn put(&mut self, key: Key, value: Vec<u8>, tree: &Arc<Tree>) -> Result<()> {
        let write = Write { number: self.directory.writes() + 1, key, value };
        if !self.log.has_room(&write) {
            self.finish_moving()?;
            let (tree, writes) =
                (tree.clone(), Arc::<[_]>::from(std::mem::take(&mut self.pending)));
            self.moving = Some((writes.clone(), std::thread::spawn(move || tree.apply(&writes))));
            self.log.switch();
        }
        self.log.append(&write)?;
        self.pending.push(write);
        Ok(self.directory.count_write()?)
    }

    fn finish_moving(&mut self) -> Result<()> {
        let Some((_, mover)) = self.moving.take() else { return Ok(()) };
        mover.join().unwrap_or_else(|_| Err(std::io::Error::other("sled panicked").into()))
    }

    /// The writes within a range that the tree may not have.
    fn unsettled(&self, range: &Range<Key>) -> impl Iterator<Item = &Write> {
        let moving = self.moving.iter().flat_map(|(writes, _)| &writes[..]);
        moving.chain(&self.pending).filter(|write| range.contains(&write.key))
    }

    /// Has the tree hold every write within a range.
    fn settle(&mut self, range: &Range<Key>, tree: &Tree) -> Result<()> {
        if self.unsettled(range).next().is_some() {
            self.finish_moving()?;
            tree.apply(&std::mem::take(&mut self.pending))?;
        }
        Ok(())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // If the move failed, its writes are still in the log.
        _ = self.finish_moving();
    }
}
