//! Writes one fetched file beside the old one, and renames it once it is whole.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use tempfile::NamedTempFile;

use super::rescue::Rescue;
use crate::frame::CHUNK;

pub(super) const PREFIX: &str = ".fleetfit-";

pub(super) fn beside(folder: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().prefix(PREFIX).tempfile_in(folder)
}

/// A file that could not be put in its place, with all of it that has been read.
struct Stuck {
    cause: io::Error,
    written: Option<NamedTempFile>,
    unwritten: Vec<u8>,
}

/// Returns a problem if the file is not at `path` afterwards. An error is one of the archive.
pub(super) fn file(
    entry: &mut tar::Entry<impl Read>,
    name: &Path,
    path: &Path,
    rescue: &mut Rescue,
) -> io::Result<Option<String>> {
    let (header, size) = (entry.header().clone(), entry.size());
    let mut contents = Whole(entry.take(size));
    let Err(Stuck { cause, written, unwritten }) = replace(&mut contents, &header, path)? else {
        return Ok(None);
    };
    let save = |file: &mut File| {
        if let Some(mut written) = written {
            written.rewind()?;
            io::copy(&mut written, file)?;
        }
        io::copy(&mut unwritten.as_slice().chain(contents), file)?;
        describe(file, &header)
    };
    let fate = match rescue.save(name, &cause, save) {
        Ok(kept) => format!("it is kept as {}", kept.display()),
        Err(cause) => format!("nor could it be kept elsewhere: {cause}"),
    };
    Ok(Some(format!("cannot write {} ({}); {fate}", name.display(), cause.kind())))
}

fn replace(
    contents: &mut impl Read,
    header: &tar::Header,
    path: &Path,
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
    let ready = describe(new.as_file(), header).and_then(|()| match fs::metadata(path) {
        // A link to a folder would be replaced without complaint.
        Ok(old) if old.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        // Otherwise a power cut could leave neither the old contents nor the new.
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

/// Gives the file its mode and time, where the disk has such things.
fn describe(file: &File, header: &tar::Header) -> io::Result<()> {
    _ = file.set_permissions(Permissions::from_mode(header.mode()? & 0o777));
    let time = header
        .mtime()
        .ok()
        .and_then(|it| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(it)));
    time.map(|time| file.set_modified(time));
    Ok(())
}

/// Fails if the archive ends before the file does.
struct Whole<R>(io::Take<R>);

impl<R: Read> Read for Whole<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if self.0.limit() > 0 && !buffer.is_empty() => {
                Err(io::ErrorKind::UnexpectedEof.into())
            }
            count => Ok(count),
        }
    }
}
