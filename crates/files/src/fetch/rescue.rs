//! A place for fetched files that cannot be put where they belong, so that they are not lost with the VM.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

pub(super) struct Rescue {
    /// Where to try: first the destination, then the system's temporary folder. Each is paired with the rescue folder
    /// inside it, once that has been created.
    places: [(PathBuf, Option<PathBuf>); 2],
}

impl Rescue {
    pub(super) fn new(destination: &Path) -> Self {
        Self { places: [destination.into(), std::env::temp_dir()].map(|place| (place, None)) }
    }

    /// Creates a rescue file, calls `write` to fill it, and returns its path. `cause` is the error that kept the file
    /// from its proper place. If `write` returns false, the file is not needed after all, and the result is `None`.
    pub(super) fn save(
        &mut self,
        name: &Path,
        cause: &io::Error,
        write: impl FnOnce(&mut File) -> io::Result<bool>,
    ) -> io::Result<Option<PathBuf>> {
        let is_full =
            matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
        let [near, far] = &mut self.places;
        let near = (!is_full).then(|| create(near, name).ok()).flatten();
        let (mut file, path) = near.map_or_else(|| create(far, name), Ok)?;
        match write(&mut file) {
            Ok(true) => Ok(Some(path)),
            outcome => {
                _ = fs::remove_file(&path);
                // `remove_dir` removes only empty folders, so files that were rescued earlier are safe.
                let made = path.ancestors().skip(1).take(name.components().count());
                made.for_each(|folder| _ = fs::remove_dir(folder));
                outcome.map(|_| None)
            }
        }
    }
}

fn create(
    (place, made): &mut (PathBuf, Option<PathBuf>),
    name: &Path,
) -> io::Result<(File, PathBuf)> {
    let folder = match made {
        Some(folder) => folder,
        None => made
            .insert(tempfile::Builder::new().prefix("fleetfit-results-").tempdir_in(place)?.keep()),
    };
    let path = folder.join(name);
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    Ok((File::create_new(&path)?, path))
}
