//! Files under the *roots*, which are the allowed folders on the daemon's machine. Everything here blocks.
//!
//! A path's symbolic links are resolved first, and the result must lie in a root. That result is then opened one name
//! at a time, without following links. So if someone plants a link between the check and the opening, the call fails,
//! and cannot be led outside the root.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io::Write;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{AtFlags, Mode, OFlags, StatVfs};

use crate::error::Result;
use crate::storage::{Origin, too_many};
use crate::{Entry, Error, MOST_FILES, Url};

/// Writes to a folder leave this much of its disk free, or a quarter of a small disk, so that the daemon's journal has
/// room.
const RESERVE_BYTES: u64 = 1 << 30;
const NO_LINK: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);

/// Returns how many more bytes may be written to a disk, and the size of the reserve that is kept free.
pub fn disk_room(disk: &StatVfs) -> (u64, u64) {
    let reserve = RESERVE_BYTES.min(disk.f_blocks * disk.f_frsize / 4);
    // Some network file systems do not say how large they are.
    let free = if disk.f_blocks == 0 { u64::MAX } else { disk.f_bavail * disk.f_frsize };
    (free.saturating_sub(reserve), reserve)
}

/// The allowed folders, as paths whose links have been resolved.
pub(crate) struct Roots(pub(crate) Vec<PathBuf>);

/// Resolves the links in an absolute path, as far as the path exists.
pub(crate) fn real(path: &Path) -> PathBuf {
    let known = path
        .ancestors()
        .find_map(|it| Some((it.canonicalize().ok()?, path.strip_prefix(it).ok()?)));
    known.map_or(path.into(), |(known, rest)| known.iter().chain(rest).collect())
}

impl Roots {
    /// Returns a URL's real path, or fails if that is outside every root. The error is the same whether or not a file
    /// is there, so a caller learns nothing about the rest of the machine.
    pub(crate) fn resolve(&self, url: &Url) -> Result<PathBuf> {
        self.admit(&Path::new("/").join(&url.path))
    }

    fn admit(&self, path: &Path) -> Result<PathBuf> {
        let is_allowed = |real: &PathBuf| self.0.iter().any(|root| real.starts_with(root));
        Some(real(path)).filter(is_allowed).ok_or_else(|| {
            Error::lasting("it is not in a folder of the tes.local_roots that the caller may use, or a link leads out of that")
        })
    }

    pub(crate) fn list(&self, url: &Url) -> Result<Vec<Entry>> {
        // Each item in `left` has its relative path, its real path, and the real paths of the folders above it.
        let (mut left, mut entries) =
            (vec![(String::new(), self.resolve(url)?, Vec::new())], Vec::new());
        while let Some((relative, path, mut above)) = left.pop() {
            let blame = |error: Error| match &*relative {
                "" => error,
                _ => Error { message: format!("{relative}: {error}"), ..error },
            };
            let found = fs::symlink_metadata(&path).map_err(|it| blame(it.into()))?;
            if found.is_symlink() {
                return Err(blame(Error::missing()));
            } else if found.is_file() {
                let (is_executable, version) = (found.mode() & 0o111 != 0, version_of(&found));
                let origin = Origin::File(path);
                entries.push(Entry { relative, size: found.len(), is_executable, version, origin });
                continue;
            } else if !found.is_dir() {
                return Err(blame(Error::lasting("it is a pipe, a socket or a device")));
            } else if above.contains(&path) {
                return Err(blame(Error::lasting("it links to a directory that holds it")));
            }
            above.push(path.clone());
            for item in fs::read_dir(&path).map_err(|it| blame(it.into()))? {
                let name = item?.file_name().into_string();
                let name = name.map_err(|name| {
                    blame(Error::lasting(format!("the name {name:?} is not UTF-8")))
                })?;
                let inner = format!("{relative}/{name}").trim_start_matches('/').to_owned();
                let real = self
                    .admit(&path.join(name))
                    .map_err(|it| Error::lasting(format!("{inner}: {it}")))?;
                left.push((inner, real, above.clone()));
                if entries.len() + left.len() > MOST_FILES {
                    return Err(too_many());
                }
            }
            entries.push(Entry::directory(relative));
        }
        Ok(entries)
    }
}

fn version_of(file: &Metadata) -> String {
    format!("{} {} {}.{}", file.ino(), file.len(), file.mtime(), file.mtime_nsec())
}

pub(crate) fn read(path: &Path, version: &str, range: Range<u64>) -> Result<Bytes> {
    let (folder, name) = open_parent(path, false)?;
    let file =
        File::from(rustix::fs::openat(folder, name, NO_LINK | OFlags::NONBLOCK, Mode::empty())?);
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let read = file.read_exact_at(&mut bytes, range.start);
    if version_of(&file.metadata()?) != version {
        return Err(Error::changed());
    }
    Ok(read.map(|()| bytes.into())?)
}

pub(crate) fn open_folder(path: &Path, creates: bool) -> Result<OwnedFd> {
    let flags = NO_LINK | OFlags::DIRECTORY | OFlags::PATH;
    path.iter().skip(1).try_fold(rustix::fs::open("/", flags, Mode::empty())?, |folder, name| {
        if creates && rustix::fs::mkdirat(&folder, name, Mode::from(0o777)).is_ok() {
            sync_folder(&folder)?;
        }
        Ok(rustix::fs::openat(folder, name, flags, Mode::empty())?)
    })
}

fn open_parent(path: &Path, creates: bool) -> Result<(OwnedFd, &OsStr)> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or_else(Error::missing)?;
    Ok((open_folder(folder, creates)?, name))
}

fn sync_folder(folder: &OwnedFd) -> Result<()> {
    Ok(rustix::fs::fsync(rustix::fs::openat(folder, ".", NO_LINK, Mode::empty())?)?)
}

/// A file that is being written. It appears under its name, whole, once it is finished. Dropping it before that leaves
/// nothing behind.
pub struct NewFile {
    folder: OwnedFd,
    /// The file's temporary name, and its final name.
    names: (String, OsString),
    file: File,
}

impl NewFile {
    /// Creates the file under a temporary name that is made from `writer`. So if a crash leaves the file behind, the
    /// same writer's next try replaces it.
    pub(crate) fn create(
        path: &Path,
        writer: &str,
        size: u64,
        is_executable: bool,
    ) -> Result<Self> {
        let ((folder, name), own) = (open_parent(path, true)?, format!(".fleetfit-{writer}"));
        _ = rustix::fs::unlinkat(&folder, &own, AtFlags::empty());
        if disk_room(&rustix::fs::fstatvfs(&folder)?).0 < size {
            return Err(Error::passing("its disk has no room for it"));
        }
        let (flags, mode) = (
            OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
            if is_executable { 0o777 } else { 0o666 },
        );
        let file = rustix::fs::openat(&folder, &own, NO_LINK | flags, Mode::from(mode))?.into();
        Ok(Self { folder, names: (own, name.into()), file })
    }

    pub async fn append(mut self, bytes: Bytes) -> Result<Self> {
        crate::storage::aside(move || Ok(self.file.write_all(&bytes).map(|()| self)?)).await
    }

    /// Syncs the file, and gives it its final name. Success means that the file would survive a power cut.
    pub async fn finish(self) -> Result<()> {
        crate::storage::aside(move || {
            self.file.sync_all()?;
            rustix::fs::renameat(&self.folder, &self.names.0, &self.folder, &self.names.1)?;
            sync_folder(&self.folder)
        })
        .await
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        // Remove the temporary file only if it is still this one. A later try may have reused the name.
        let there = rustix::fs::statat(&self.folder, &self.names.0, AtFlags::SYMLINK_NOFOLLOW);
        if there.is_ok_and(|there| self.file.metadata().is_ok_and(|own| own.ino() == there.st_ino))
        {
            _ = rustix::fs::unlinkat(&self.folder, &self.names.0, AtFlags::empty());
        }
    }
}
