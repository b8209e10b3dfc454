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
use std::time::SystemTime;

use crate::Error;
use crate::contents::Digest;
use crate::paths::within;
use packer::Packer;

/// Which files to send.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    pub copy: Vec<PathBuf>,
    /// Patterns for what to leave out of folders.
    pub exclude: Vec<String>,
    /// The daemon's secret files and data folders, which are left out when a folder that holds them is copied.
    pub private_paths: Vec<PathBuf>,
    /// The caller's token. A file that contains it is also left out when its folder is copied.
    pub token: Option<String>,
}

#[non_exhaustive]
pub struct Upload {
    /// The tar archive, in a temporary file. Empty if there is nothing to copy.
    pub archive: File,
    pub size: u64,
    pub originals: Originals,
    /// Notes for the user on what was left out, and on links that may dangle.
    pub notes: Vec<String>,
}

/// What is known about the files that were sent, so that a fetch can skip those that the command did not change.
#[derive(Clone, Default)]
#[non_exhaustive]
pub enum Originals {
    #[default]
    None,
    /// This process packed the files, and knows their contents.
    Packed(Arc<Packed>),
    /// A process that has since exited sent the files, and only the time is known.
    SentAt(SystemTime),
}

/// The entries that were packed, by their paths in the job's directory.
pub struct Packed(pub(crate) BTreeMap<PathBuf, Sent>);

/// One file, folder or link as it was when it was packed.
pub(crate) struct Sent {
    pub(crate) source: PathBuf,
    /// The file's metadata and the digest of its contents. `None` for a folder or a link.
    file: Option<(Outline, Digest)>,
}

/// A file's size, modification time and permissions.
type Outline = (u64, u64, u32);

fn outline(header: &tar::Header) -> Option<Outline> {
    Some((header.size().ok()?, header.mtime().ok()?, header.mode().ok()? & 0o777))
}

impl Sent {
    /// The digest that a returned file must have to count as unchanged. `None` if its header already
    /// differs from what was sent.
    pub(crate) fn digest_if_unchanged(&self, header: &tar::Header) -> Option<Digest> {
        self.file.filter(|(sent, _)| Some(*sent) == outline(header)).map(|(_, digest)| digest)
    }
}

/// The files that a command sent back before its VM drained. The next attempt gets these in place of the originals.
#[derive(Default)]
#[non_exhaustive]
pub struct Checkpoint {
    /// The paths that were to be fetched.
    pub wanted: Vec<PathBuf>,
    /// The folder that the files were fetched to.
    pub folder: PathBuf,
    /// Every file, folder and link that came back. Anything that the command removed is absent.
    pub names: BTreeSet<PathBuf>,
}

impl Upload {
    pub fn pack(selection: &Selection, checkpoint: &Checkpoint) -> Result<Self, Error> {
        let roots = selection.copy.iter().map(|path| root(path)).collect::<Result<Vec<_>, _>>()?;
        Packer::new(selection, checkpoint)?.pack(roots)
    }

    /// A digest of the upload's names, contents and permissions. The files' times do not affect it.
    pub fn fingerprint(&self) -> String {
        let mut digest = ring::digest::Context::new(&ring::digest::SHA256);
        if let Originals::Packed(packed) = &self.originals {
            for (name, Sent { source, file }) in &packed.0 {
                let file = file.map(|((_, _, mode), contents)| (mode, contents));
                digest.update(format!("{:?}", (name, file, fs::read_link(source).ok())).as_bytes());
            }
        }
        digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// For a path that the user named, returns its path in the job's directory and its real path on this machine. A path
/// within the working directory keeps its relative path, and any other keeps only its last component.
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
