//! Packs the files to copy into a tar archive, before any job is placed.

mod entry;
mod exclude;
mod packer;
mod private;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::contents::Digest;
use crate::paths::within;
use crate::{Command, Error};
use packer::Packer;

pub(crate) struct Upload {
    /// Empty if there is nothing to copy.
    pub(crate) archive: File,
    pub(crate) size: u64,
    /// By name in the job's directory.
    pub(crate) sent: Arc<BTreeMap<PathBuf, Sent>>,
    /// What was left out or may dangle, for the user.
    pub(crate) notes: Vec<String>,
}

/// One file, folder or link as it was when it was packed.
pub(crate) struct Sent {
    pub(crate) source: PathBuf,
    /// `None` for a folder or a link.
    file: Option<(Outline, Digest)>,
}

/// A file's size, time and permissions.
type Outline = (u64, u64, u32);

fn outline(header: &tar::Header) -> Option<Outline> {
    Some((header.size().ok()?, header.mtime().ok()?, header.mode().ok()? & 0o777))
}

impl Sent {
    /// The contents that a file has if it comes back with this header, and the command left it alone.
    pub(crate) fn digest_if_unchanged(&self, header: &tar::Header) -> Option<Digest> {
        self.file.filter(|(sent, _)| Some(*sent) == outline(header)).map(|(_, digest)| digest)
    }
}

/// What a command sent back before its VM drained. The next try gets it in place of the originals.
#[derive(Default)]
pub(crate) struct Checkpoint {
    /// Where it was fetched to.
    pub(crate) folder: PathBuf,
    /// Every file, folder and link that came back. What the command removed is not among them.
    pub(crate) names: BTreeSet<PathBuf>,
}

impl Upload {
    pub(crate) fn pack(command: &Command, checkpoint: &Checkpoint) -> Result<Self, Error> {
        let roots = command.copy.iter().map(|path| root(path)).collect::<Result<Vec<_>, _>>()?;
        Packer::new(command, checkpoint)?.pack(roots)
    }
}

/// The name and the real path of something that the user named. A path within the working directory
/// keeps its place, and any other only its last name.
fn root(path: &Path) -> Result<(PathBuf, PathBuf), Error> {
    let real = fs::canonicalize(path).map_err(|cause| cannot_copy(path, cause))?;
    // A shell's $PWD may go through a symbolic link.
    let homes = [std::env::current_dir().ok(), std::env::var_os("PWD").map(PathBuf::from)];
    let relative = homes.iter().flatten().find_map(|home| path.strip_prefix(home).ok());
    let last = || path.file_name().or(real.file_name()).unwrap_or_default().into();
    Ok((within(relative.unwrap_or(path)).unwrap_or_else(last), real))
}

fn cannot_copy(path: &Path, cause: impl ToString) -> Error {
    Error::other(format!("cannot copy {}: {}", path.display(), cause.to_string()))
}

fn no_room(cause: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::other(format!("cannot keep the files to copy in {}: {cause}", folder.display()))
}
