//! A store in a folder. It may share its disk with the journal, so it always leaves some of the disk free.

use std::fs::{self, DirBuilder};
use std::io;
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use object_store::local::LocalFileSystem;

use super::bucket::Bucket;
use super::{Objects, PART_BYTES};
use crate::error::size;

pub(super) struct Folder(PathBuf);

impl Folder {
    pub(super) fn new(path: PathBuf) -> Self {
        Self(std::path::absolute(&path).unwrap_or(path))
    }

    fn blame(&self, cause: impl std::fmt::Display) -> String {
        format!("in {} cannot be used: {cause}", self.0.display())
    }

    /// Opens the folder as an object store. A missing folder is created, with access for this user alone.
    fn objects(&self) -> Result<Bucket, String> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0)
            .map_err(|it| self.blame(it))?;
        let files = LocalFileSystem::new_with_prefix(&self.0).map_err(|it| self.blame(it))?;
        Ok(Bucket::new(files.with_fsync(true), format!("in {}", self.0.display())))
    }

    /// Runs blocking `work` on a subfolder's path. `None` if the subfolder does not exist.
    async fn with<T: Send + 'static>(
        &self,
        folder: &str,
        work: fn(PathBuf) -> io::Result<T>,
    ) -> Result<Option<T>, String> {
        let path = self.0.join(folder);
        match tokio::task::spawn_blocking(move || work(path)).await.map_err(|it| self.blame(it))? {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(|it| self.blame(it)),
        }
    }
}

#[async_trait::async_trait]
impl Objects for Folder {
    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), String> {
        self.check_room()?;
        self.objects()?.put(key, bytes).await
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, String> {
        self.objects()?.get(key, range).await
    }

    async fn delete(&self, key: &str) -> Result<(), String> {
        self.objects()?.delete(key).await
    }

    /// Removes the folder directly, so that files half written in a crash go too. `object_store` does not list those.
    async fn delete_folder(&self, folder: &str) -> Result<(), String> {
        self.with(folder, fs::remove_dir_all).await.map(drop)
    }

    async fn folders(&self, folder: &str) -> Result<Vec<String>, String> {
        let list = |path| {
            let folders = fs::read_dir(path)?.flatten().filter(|it| it.path().is_dir());
            Ok(folders.filter_map(|it| it.file_name().into_string().ok()).collect())
        };
        self.with(folder, list).await.map(Option::unwrap_or_default)
    }

    async fn age(&self, folder: &str) -> Result<Duration, String> {
        let changed = self.with(folder, |path| fs::metadata(path)?.modified()).await?;
        Ok(changed.and_then(|time| time.elapsed().ok()).unwrap_or_default())
    }

    fn check_room(&self) -> Result<(), String> {
        let Some(disk) = self.0.ancestors().find_map(|path| rustix::fs::statvfs(path).ok()) else {
            return Ok(());
        };
        let (room, reserve) = fleetfit_storage::disk_room(&disk);
        if room < PART_BYTES as u64 {
            return Err(format!(
                "in {} is full, as it leaves the last {} of its disk to the daemon's own state; \
                 `fleetfit forget` tasks that have ended, or make room there",
                self.0.display(),
                size(reserve >> 20 << 20)
            ));
        }
        Ok(())
    }
}
