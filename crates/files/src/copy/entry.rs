//! Writes one file, folder or link into the archive of files to copy.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{Sent, outline};
use crate::contents::Contents;

/// Appends one entry. A file that grows meanwhile, such as a log, is sent at the length it had when it was opened.
pub(super) fn append(
    archive: &mut tar::Builder<impl Write>,
    name: &Path,
    source: &Path,
) -> io::Result<Sent> {
    let facts = fs::symlink_metadata(source)?;
    let opened = facts.is_file().then(|| File::open(source)).transpose()?;
    let facts = opened.as_ref().map_or(Ok(facts), File::metadata)?;
    let mut header = tar::Header::new_gnu();
    header.set_metadata(&facts);
    // The tar format cannot hold a time before 1970.
    header.set_mtime(facts.mtime().try_into().unwrap_or(0));
    let mut file = None;
    if let Some(opened) = opened {
        let mut contents = Contents::new(opened, facts.len());
        archive.append_data(&mut header, name, &mut contents).map_err(|cause| {
            match cause.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::other("it shrank while it was read"),
                _ => cause,
            }
        })?;
        file = outline(&header).map(|outline| (outline, contents.digest()));
    } else if facts.is_symlink() {
        archive.append_link(&mut header, name, fs::read_link(source)?)?;
    } else if name != Path::new("") {
        archive.append_data(&mut header, name, io::empty())?;
    }
    Ok(Sent { source: source.into(), file })
}
