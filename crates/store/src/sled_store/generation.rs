//! Generations. A *generation* is a sled database that is closed, synced and never opened again. A pointer file names
//! the current one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::files::{POINTER, folder, is_own, remove, replace, sync_directory};
use super::tree::{self, EVERY_KEY, Tree};
use super::view::View;
use crate::{Error, Result, codec};

/// The only files of a sled database that are kept. sled can do without its snapshot files.
const FILES: [&str; 2] = ["conf", "db"];

/// The description of a generation, as the pointer file stores it.
#[derive(Serialize, Deserialize)]
pub(super) struct Generation {
    /// The first segment of the log that this generation does not include. The number also names the generation.
    pub(super) next_segment: u64,
    /// The number of the last write that the generation holds.
    pub(super) writes: u64,
    /// The total size of the generation's values.
    pub(super) bytes: u64,
    /// The CRC-32 of each of [`FILES`]. sled mistakes damage for a torn write, or panics, so the files are checked
    /// before sled opens them.
    checksums: [u32; 2],
}

impl Generation {
    pub(super) fn current(home: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        open_own(&home.join(POINTER))?.take(1000).read_to_end(&mut bytes)?;
        codec::decode_one(&bytes)
            .map_err(|_| Error::Damaged(format!("the file {POINTER:?} is unreadable")))
    }

    /// Writes `contents` as a new generation, makes it the current one, and switches `view` over to it.
    pub(super) fn build(
        home: &Path,
        next_segment: u64,
        contents: View,
        view: &RwLock<View>,
    ) -> Result<Self> {
        let (writes, folder) = (contents.writes(), folder(home, "sled", next_segment));
        let draft = self::folder(home, "draft", next_segment);
        let bytes = tree::fill(&draft, contents.entries(EVERY_KEY), writes)?;
        drop(contents);
        // sled's threads can outlive its handle and still touch the draft's files. So a copy is kept instead.
        let checksums = copy(&draft, &folder)?;
        remove(&draft)?;
        for name in FILES {
            File::open(folder.join(name))?.sync_all()?;
        }
        sync_directory(&folder)?;
        sync_directory(home)?;

        let generation = Self { next_segment, writes, bytes, checksums };
        let base = generation.open(home)?;
        replace(&home.join(POINTER), &home.join("current.new"), &codec::encode_one(&generation))?;
        let old = view.write().rebase(base, writes);
        drop(old);
        generation.sweep(home)?;
        Ok(generation)
    }

    /// Copies the generation to a scratch folder, checks it against its checksums, and opens the copy.
    pub(super) fn open(&self, home: &Path) -> Result<Tree> {
        let (own, scratch) =
            (folder(home, "sled", self.next_segment), folder(home, "scratch", self.next_segment));
        if copy(&own, &scratch)? != self.checksums {
            return Err(Error::Damaged("sled's files do not match their checksums".into()));
        }
        let tree = Tree::open(scratch)?;
        match tree.writes()? == self.writes {
            true => Ok(tree),
            false => Err(Error::Damaged("sled has lost some of its writes".into())),
        }
    }

    /// Deletes the files that this generation has replaced, and any half-built generation that a crash left.
    pub(super) fn sweep(&self, home: &Path) -> io::Result<()> {
        // A process that was killed may have left the pointer unsynced.
        sync_directory(home)?;
        for entry in fs::read_dir(home)? {
            let path = entry?.path();
            let name = path
                .file_name()
                .and_then(|name| name.to_str().filter(|name| is_own(name))?.split_once('-'));
            let is_spent =
                match name.and_then(|(kind, number)| Some((kind, number.parse::<u64>().ok()?))) {
                    Some(("log", number)) => number < self.next_segment,
                    Some(("sled" | "scratch" | "draft", number)) => number != self.next_segment,
                    _ => false,
                };
            if is_spent {
                remove(&path)?;
            }
        }
        Ok(())
    }
}

/// Copies a database's files to a new folder, and returns their checksums.
pub(super) fn copy(from: &Path, to: &Path) -> Result<[u32; 2]> {
    remove(to)?;
    fs::create_dir_all(to)?;
    let (mut checksums, mut buffer) = ([0; 2], vec![0; 256 << 10]);
    for (name, checksum) in FILES.into_iter().zip(&mut checksums) {
        let (mut from, mut to) = (open_own(&from.join(name))?, File::create(to.join(name))?);
        let mut hasher = crc32fast::Hasher::new();
        while let count @ 1.. = from.read(&mut buffer)? {
            hasher.update(&buffer[..count]);
            to.write_all(&buffer[..count])?;
        }
        *checksum = hasher.finalize();
    }
    Ok(checksums)
}

fn open_own(path: &Path) -> Result<File> {
    File::open(path).map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => Error::Damaged(format!("the file {path:?} is missing")),
        _ => cause.into(),
    })
}
