//! A place for fetched files that cannot be put where they belong, so that they are not lost with the VM.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

pub(super) struct Rescue {
    /// The destination, and then the temporary folder. Each has the folder made in it, once there is one.
    places: [(PathBuf, Option<PathBuf>); 2],
}

impl Rescue {
    pub(super) fn new(destination: &Path) -> Self {
        Self { places: [destination.into(), std::env::temp_dir()].map(|place| (place, None)) }
    }

    /// Has `write` fill a new file, and returns its path. `cause` kept it from its proper place.
    /// If `write` finds that the file is not needed after all, it returns false.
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
                // Only empty folders can be removed, so whatever was kept earlier stays.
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
