//! Writes one fetched file to a temporary file beside the old one, and renames it once it is complete.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use tempfile::NamedTempFile;

use super::rescue::Rescue;
use crate::contents::{Contents, Digest};
use crate::copy::Sent;

const CHUNK: usize = 64 << 10;
pub(super) const PREFIX: &str = ".fleetfit-";

pub(super) fn beside(folder: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().prefix(PREFIX).tempfile_in(folder)
}

/// A file that could not be put in its place, with the part of its contents that has been read so far.
struct Stuck {
    cause: io::Error,
    written: Option<NamedTempFile>,
    unwritten: Vec<u8>,
}

/// Writes a fetched file to `path`. If that fails, it returns a problem for the user. An `Err` means that the archive
/// itself could not be read.
///
/// `sent` is the file of the same name that was copied to the VM. If it came from `path` and the command did not change
/// it, nothing is written. Writing would undo any changes that the user has made meanwhile, or replace the link through
/// which the file was copied.
pub(super) fn file(
    entry: &mut tar::Entry<impl Read>,
    name: &Path,
    path: &Path,
    sent: Option<&Sent>,
    rescue: &mut Rescue,
) -> io::Result<Option<String>> {
    let (mut header, size) = (entry.header().clone(), entry.size());
    let original = sent.filter(|it| fs::canonicalize(path).is_ok_and(|real| real == it.source));
    let unchanged = original.and_then(|it| it.digest_if_unchanged(&header));
    if let Some(old) = fs::metadata(path).ok().filter(|_| original.is_none()) {
        header.set_mode(no_more_open(header.mode()?, old.permissions().mode()));
    }
    let mut contents = Contents::new(entry, size);
    let Err(Stuck { cause, written, unwritten }) =
        replace(&mut contents, &header, path, unchanged)?
    else {
        return Ok(None);
    };
    let save = |file: &mut File| {
        if let Some(mut written) = written {
            written.rewind()?;
            io::copy(&mut written, file)?;
        }
        io::copy(&mut unwritten.as_slice().chain(&mut contents), file)?;
        describe(file, &header).map(|()| unchanged != Some(contents.digest()))
    };
    let fate = match rescue.save(name, &cause, save) {
        Ok(None) => return Ok(None),
        Ok(Some(kept)) => format!("it is kept as {}", kept.display()),
        Err(cause) => format!("nor could it be kept elsewhere: {cause}"),
    };
    Ok(Some(format!("cannot write {} ({}); {fate}", name.display(), cause.kind())))
}

/// The mode for a file that replaces another. If the old file gave its group, or others, no access, the
/// new one gives them none either.
fn no_more_open(new: u32, old: u32) -> u32 {
    [0o070, 0o007].iter().filter(|bits| old & **bits == 0).fold(new, |mode, bits| mode & !bits)
}

fn replace(
    contents: &mut Contents<impl Read>,
    header: &tar::Header,
    path: &Path,
    unchanged: Option<Digest>,
) -> io::Result<Result<(), Stuck>> {
    let stuck = |cause, written, unwritten: &[u8]| {
        Ok(Err(Stuck { cause, written, unwritten: unwritten.into() }))
    };
    let folder = path.parent().unwrap_or(path);
    let mut new = match fs::create_dir_all(folder).and_then(|()| beside(folder)) {
        Ok(new) => new,
        Err(cause) => return stuck(cause, None, &[]),
    };
    let mut chunk = vec![0; CHUNK];
    while let count @ 1.. = contents.read(&mut chunk)? {
        let mut rest = &chunk[..count];
        while !rest.is_empty() {
            match new.write(rest) {
                Ok(written) => rest = &rest[written..],
                Err(cause) => return stuck(cause, Some(new), rest),
            }
        }
    }
    if unchanged == Some(contents.digest()) {
        return Ok(Ok(()));
    }
    let ready = describe(new.as_file(), header).and_then(|()| match fs::metadata(path) {
        // Check for a folder here, because the rename would silently replace a link to one.
        Ok(old) if old.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        // Sync before replacing a file, or a power cut could leave neither the old contents nor the new.
        Ok(_) => new.as_file().sync_data(),
        Err(_) => Ok(()),
    });
    match ready {
        Err(cause) => stuck(cause, Some(new), &[]),
        Ok(()) => {
            new.persist(path).map_or_else(|it| stuck(it.error, Some(it.file), &[]), |_| Ok(Ok(())))
        }
    }
}

/// Sets a file's mode and modification time. Failures are ignored, because some file systems support neither.
fn describe(file: &File, header: &tar::Header) -> io::Result<()> {
    _ = file.set_permissions(Permissions::from_mode(header.mode()? & 0o777));
    let time = header
        .mtime()
        .ok()
        .and_then(|it| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(it)));
    time.map(|time| file.set_modified(time));
    Ok(())
}
