//! Files go to the VM and come back as tar archives. One that comes back is not trusted.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};

use tar::EntryType;

use crate::Error;

/// `None` for a path that is absolute, or has `..`. It is empty for `.`.
pub(crate) fn within(path: &Path) -> Option<PathBuf> {
    let parts = path.components().filter(|part| *part != Component::CurDir);
    parts.map(|part| matches!(part, Component::Normal(_)).then_some(part)).collect()
}

/// A path within the working directory keeps its place, and any other only its last name.
pub(crate) fn pack(paths: &[PathBuf]) -> Result<File, Error> {
    let no_room = |cause| Error::other(format!("cannot make a temporary file: {cause}"));
    let file = tempfile::tempfile().map_err(no_room)?;
    if paths.is_empty() {
        return Ok(file);
    }
    let mut packer =
        Packer { archive: tar::Builder::new(BufWriter::new(file)), sources: BTreeMap::new() };
    packer.archive.follow_symlinks(false);
    packer.archive.sparse(false);
    for path in paths {
        let real = fs::canonicalize(path).map_err(|cause| cannot_copy(path, cause))?;
        // A shell's $PWD may go through a symbolic link.
        let homes = [std::env::current_dir().ok(), std::env::var_os("PWD").map(PathBuf::from)];
        let relative = homes.iter().flatten().find_map(|home| path.strip_prefix(home).ok());
        let last = || path.file_name().or(real.file_name()).unwrap_or_default().into();
        packer.add(within(relative.unwrap_or(path)).unwrap_or_else(last), real)?;
    }
    packer.archive.into_inner().and_then(|file| Ok(file.into_inner()?)).map_err(no_room)
}

struct Packer {
    archive: tar::Builder<BufWriter<File>>,
    /// Where each name in it came from.
    sources: BTreeMap<PathBuf, PathBuf>,
}

impl Packer {
    fn add(&mut self, name: PathBuf, source: PathBuf) -> Result<(), Error> {
        let fail = |cause| cannot_copy(&source, cause);
        let kind = fs::symlink_metadata(&source).map_err(fail)?.file_type();
        match self.sources.insert(name.clone(), source.clone()) {
            Some(earlier) if fs::canonicalize(&earlier).ok() == fs::canonicalize(&source).ok() => {
                return Ok(());
            }
            Some(earlier) => {
                return Err(fail(io::Error::other(format!(
                    "{} would be {name:?} too",
                    earlier.display()
                ))));
            }
            // A socket or a device means nothing on another machine.
            None if name == Path::new("")
                || !(kind.is_dir() || kind.is_file() || kind.is_symlink()) => {}
            None => self.archive.append_path_with_name(&source, &name).map_err(fail)?,
        }
        let entries = kind.is_dir().then(|| fs::read_dir(&source)).transpose().map_err(fail)?;
        for entry in entries.into_iter().flatten() {
            let entry = entry.map_err(fail)?;
            self.add(name.join(entry.file_name()), entry.path())?;
        }
        Ok(())
    }
}

fn cannot_copy(path: &Path, cause: io::Error) -> Error {
    Error::other(format!("cannot copy {}: {cause}", path.display()))
}

/// Writes only at or under the `wanted` paths, and never through a symbolic link.
pub(crate) fn unpack(archive: impl Read, wanted: &[PathBuf], destination: &Path) -> io::Result<()> {
    let destination = &Path::new(".").join(destination);
    fs::create_dir_all(destination)?;
    let check = |path: &Path, is_folder: bool| {
        let refuse = |why: &str| io::Error::other(format!("{path:?} {why}"));
        let path = within(path).filter(|path| wanted.iter().any(|root| path.starts_with(root)));
        let path = path.ok_or_else(|| refuse("was not asked for"))?;
        let mut folders =
            path.ancestors().skip(usize::from(!is_folder)).filter(|it| *it != Path::new(""));
        if folders.any(|folder| destination.join(folder).is_symlink()) {
            return Err(refuse("would be written through a symbolic link"));
        }
        Ok(destination.join(path))
    };
    for entry in tar::Archive::new(BufReader::new(archive)).entries()? {
        let mut entry = entry?;
        let kind = entry.header().entry_type();
        let target = check(&entry.path()?, kind.is_dir())?;
        match kind {
            EntryType::Directory => {
                target.parent().map_or(Ok(()), fs::create_dir_all)?;
                // Its owner must be able to fill it.
                let mode = entry.header().mode()? & 0o777 | 0o700;
                fs::DirBuilder::new().recursive(true).mode(mode).create(target)?;
            }
            EntryType::Regular | EntryType::Symlink => drop(entry.unpack_in(destination)?),
            EntryType::Link => {
                let original = check(&entry.link_name()?.unwrap_or_default(), false)?;
                if original != target {
                    _ = fs::remove_file(&target);
                    target.parent().map_or(Ok(()), fs::create_dir_all)?;
                    fs::hard_link(original, target)?;
                }
            }
            // A pipe or a device is no result.
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #![allow(clippy::unwrap_used)]
    use super::*;
    use EntryType::{Directory, Link, Regular, Symlink};

    /// The names are written as they are, which the builder's own methods would refuse.
    fn archive(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
        let mut archive = tar::Builder::new(Vec::new());
        for (kind, name, link) in entries {
            let mut header = tar::Header::new_old();
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.as_old_mut().linkname[..link.len()].copy_from_slice(link.as_bytes());
            header.set_entry_type(*kind);
            header.set_mode(0o644);
            header.set_size(0);
            header.set_cksum();
            archive.append(&header, io::empty()).unwrap();
        }
        archive.into_inner().unwrap()
    }

    #[test]
    fn a_fetched_path_cannot_land_outside_what_was_asked_for() {
        let root = tempfile::tempdir().unwrap();
        let kept = [root.path().join("kept"), root.path().join("to/kept")];
        let absolute = kept[0].to_str().unwrap();
        for (is_fine, entries) in [
            (false, &[(Regular, "../kept", "")][..]),
            (false, &[(Regular, "out/../../kept", "")]),
            (false, &[(Regular, absolute, "")]),
            (false, &[(Regular, "kept", "")]),
            (false, &[(Symlink, "out", ".."), (Regular, "out/kept", "")]),
            (false, &[(Symlink, "out/up", ".."), (Regular, "out/up/kept", "")]),
            (false, &[(Symlink, "out", ".."), (Directory, "out", "")]),
            (false, &[(Link, "out", "kept"), (Regular, "out", "")]),
            (true, &[(Symlink, "out", absolute), (Regular, "out", "")]),
            (true, &[(Directory, "out", ""), (Regular, "out/a", ""), (Link, "out/b", "out/a")]),
        ] {
            _ = fs::remove_dir_all(root.path().join("to"));
            fs::create_dir(root.path().join("to")).unwrap();
            kept.iter().for_each(|file| fs::write(file, "mine").unwrap());
            let outcome = unpack(&archive(entries)[..], &["out".into()], &root.path().join("to"));
            assert_eq!(outcome.is_ok(), is_fine, "{entries:?}: {outcome:?}");
            assert!(kept.iter().all(|file| fs::read(file).unwrap() == b"mine"), "{entries:?}");
        }
    }
}
