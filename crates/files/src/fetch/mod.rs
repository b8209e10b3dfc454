//! Unpacks the files that a command sends back. The archive comes from the VM, and is not trusted.

mod keep;
mod links;
mod rescue;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use tar::EntryType;

use crate::Error;
use crate::copy::Originals;
use crate::paths::{is_under, within};
use rescue::Rescue;

/// Where fetched files go, and which were asked for.
#[derive(Clone)]
pub struct Destination {
    folder: PathBuf,
    wanted: Arc<BTreeSet<PathBuf>>,
}

/// How a fetch went. The problems and notes are sentences for the user.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// One sentence for each result that could not be put where it belongs.
    pub problems: Vec<String>,
    pub notes: Vec<String>,
    /// The files, folders and links that were put where they belong.
    pub kept: BTreeSet<PathBuf>,
}

impl Destination {
    /// Checks that every wanted path could be written, so that a command does not run only to lose its results. The
    /// check leaves no file behind.
    pub fn check(folder: &Path, wanted: &[PathBuf]) -> Result<Self, Error> {
        let (folder, mut tried) = (Path::new(".").join(folder), BTreeSet::new());
        for name in wanted {
            let path = PathBuf::from_iter(folder.join(name).components());
            let refuse = |why: String| {
                let shown = path.strip_prefix(".").unwrap_or(&path).display();
                Error::other(format!("cannot fetch into {shown}: {why}"))
            };
            let nearest = nearest_folder(&path, name == Path::new("")).map_err(refuse)?;
            if tried.insert(nearest.to_owned()) {
                let cannot = |cause: io::Error| {
                    format!("{} cannot be written: {}", nearest.display(), cause.kind())
                };
                let mut trial = keep::beside(nearest).map_err(|cause| refuse(cannot(cause)))?;
                io::Write::write_all(&mut trial, b"room?")
                    .map_err(|cause| refuse(cannot(cause)))?;
            }
        }
        Ok(Self { folder, wanted: Arc::new(wanted.iter().cloned().collect()) })
    }

    /// Unpacks an archive. This writes only at or under the wanted paths, and replaces each file whole or not at all.
    /// An error means that the archive was cut short, or held an entry that is not allowed.
    pub fn receive(
        &self,
        archive: impl Read,
        originals: &Originals,
        report: &mut Report,
    ) -> io::Result<()> {
        let (mut rescue, mut links) = (Rescue::new(&self.folder), Vec::new());
        let mut archive = tar::Archive::new(BufReader::new(archive));
        for entry in archive.entries()? {
            let mut entry = entry?;
            let name = within(&entry.path()?).filter(|name| is_under(name, &self.wanted));
            let name = name.ok_or_else(|| {
                io::Error::other(format!(
                    "{:?} was not asked for",
                    entry.path().unwrap_or_default()
                ))
            })?;
            let (path, header) = (self.folder.join(&name), entry.header().clone());
            match header.entry_type() {
                EntryType::Directory => {
                    links::make_way_for_folder(self, &name, report);
                    // Always give the owner full access, so that files can be written into the folder.
                    match make_folder(&path, header.mode()? & 0o777 | 0o700) {
                        Ok(()) => _ = report.kept.insert(name),
                        Err(cause) => report
                            .problems
                            .push(format!("cannot make the folder {}: {cause}", name.display())),
                    }
                }
                EntryType::Regular if is_edited_since(originals, &header, &path) => {
                    let name = name.display();
                    report.notes.push(format!("{name} is newer here, and is left as it is"));
                }
                EntryType::Regular => {
                    let sent = match originals {
                        Originals::Packed(packed) => packed.0.get(&name),
                        _ => None,
                    };
                    match keep::file(&mut entry, &name, &path, sent, &mut rescue)? {
                        None => _ = report.kept.insert(name),
                        Some(problem) => report.problems.push(problem),
                    }
                }
                // Links are made last, so that nothing in this archive is written through one.
                EntryType::Symlink => {
                    links.push((name, entry.link_name()?.unwrap_or_default().into()))
                }
                kind => return Err(io::Error::other(format!("{name:?} is of the kind {kind:?}"))),
            }
        }
        links::make(self, links, report);
        io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)
    }
}

/// Whether to keep the user's file, because they edited it after the upload and the copy that came back
/// dates from before the upload.
fn is_edited_since(originals: &Originals, header: &tar::Header, path: &Path) -> bool {
    let Originals::SentAt(sent) = originals else { return false };
    let seconds = sent.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let is_old = header.mtime().is_ok_and(|time| time < seconds);
    is_old && fs::metadata(path).and_then(|it| it.modified()).is_ok_and(|time| time > *sent)
}

/// The nearest existing folder at or above `path`, which must be writable for the fetch to work.
fn nearest_folder(path: &Path, must_be_folder: bool) -> Result<&Path, String> {
    for (depth, place) in path.ancestors().enumerate() {
        let shown = place.strip_prefix(".").unwrap_or(place).display();
        // A file or a dangling link at the path itself is no obstacle, because the result replaces it.
        let is_replaced = depth == 0 && !must_be_folder;
        match fs::metadata(place) {
            Ok(facts) if facts.is_dir() => return Ok(place),
            Ok(_) if !is_replaced => {
                return Err(format!("it would be in {shown}, which is a file"));
            }
            Err(_) if !is_replaced && place.is_symlink() => {
                return Err(format!("{shown} is a link to something that is not there"));
            }
            _ => {}
        }
    }
    Err("the working directory is gone".into())
}

fn make_folder(path: &Path, mode: u32) -> io::Result<()> {
    let path = PathBuf::from_iter(path.components());
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::DirBuilder::new().recursive(true).mode(mode).create(path)
}
