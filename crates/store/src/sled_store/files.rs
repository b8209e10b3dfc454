//! The names of the store's files, and durable ways to change them.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

/// The file that names the generation in force.
pub(super) const POINTER: &str = "current";
/// A marker file in the store's own folder. While it exists, the store may delete the files of format version 1.
pub(super) const MIGRATING: &str = "migrating";
pub(super) const V1_SLED: &str = "sled";
pub(super) const V1_LOG: &str = "log";
/// The scratch copy of a database in format version 1. The copy is opened, so that the original stays untouched.
pub(super) const V1_SCRATCH: &str = "v1-scratch";

pub(super) fn folder(home: &Path, kind: &str, number: u64) -> PathBuf {
    home.join(format!("{kind}-{number:08}"))
}

/// Whether the store makes files of this name in its own folder.
pub(super) fn is_own(name: &str) -> bool {
    match name.split_once('-') {
        Some(("log" | "sled" | "scratch" | "draft", number)) => {
            number.len() >= 8 && number.parse::<u64>().is_ok()
        }
        _ => [POINTER, "current.new", "writes.new", MIGRATING].contains(&name),
    }
}

/// Removes only the files that format version 1 made, since someone may have put a copy beside them before the upgrade.
pub(super) fn remove_v1_files(data_dir: &Path) -> io::Result<()> {
    let folder = data_dir.join(V1_SLED);
    let is_snapshot = |name: &str| {
        let number = name.strip_prefix("snap.").map(|rest| rest.trim_end_matches(".generating"));
        number.is_some_and(|number| {
            number.len() == 16 && number.bytes().all(|it| it.is_ascii_hexdigit())
        })
    };
    for entry in fs::read_dir(&folder).into_iter().flatten() {
        let name = entry?.file_name();
        if name
            .to_str()
            .is_some_and(|name| matches!(name, "conf" | "db" | "blobs") || is_snapshot(name))
        {
            remove(&folder.join(name))?;
        }
    }
    if fs::remove_dir(&folder).is_err() && folder.exists() {
        sync_directory(&folder)?;
    }
    remove(&data_dir.join(V1_LOG))
}

/// Gives a file new contents, durably, and whole or not at all.
pub(super) fn replace(path: &Path, temporary: &Path, contents: &[u8]) -> io::Result<()> {
    let mut file = File::create(temporary)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(temporary, path)?;
    path.parent().map_or(Ok(()), sync_directory)
}

/// Removes a file or a folder, if it exists.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

pub(super) fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
