//! Packs the files to copy into a tar archive, before any job is placed.

mod exclude;
mod packer;
mod private;

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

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
    size: u64,
    /// `None` if it was so new that a command could change it within the same second.
    modified: Option<i64>,
}

impl Sent {
    fn new(source: PathBuf, facts: &Metadata) -> Self {
        let settled = SystemTime::now() - Duration::from_secs(2);
        let modified = facts.modified().is_ok_and(|at| at < settled).then(|| facts.mtime());
        Self { source, size: facts.len(), modified }
    }

    /// Whether a file that comes back with this size and time is one that the command left alone.
    pub(crate) fn is_unchanged(&self, size: u64, modified: u64) -> bool {
        (self.size, self.modified) == (size, modified.try_into().ok())
    }
}

impl Upload {
    pub(crate) fn pack(command: &Command) -> Result<Self, Error> {
        let roots = command.copy.iter().map(|path| root(path)).collect::<Result<Vec<_>, _>>()?;
        Packer::new(command)?.pack(roots)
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
