//! A note of the fleet's id in the data directory, for `check`, which cannot open a store in use.

use std::io::{ErrorKind, Read};
use std::path::Path;
use std::{fs, io};

use fleetfit_core::Name;

const FILE: &str = "fleet-id";

/// Nothing rests on the note, so a failure to write it is only logged.
pub fn note(data_dir: &Path, id: &Name) {
    let path = data_dir.join(FILE);
    let outcome = match read_file(&path) {
        Ok(old) if old == *id => Ok(()),
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(cause),
        _ => fs::create_dir_all(data_dir).and_then(|()| fs::write(&path, format!("{id}\n"))),
    };
    if let Err(cause) = outcome {
        tracing::warn!(?path, %cause, "cannot note the fleet's id; `fleetfit check` may need --fleet-id");
    }
}

/// `None` if no daemon has run there.
pub fn read(data_dir: &Path) -> Option<Name> {
    read_file(&data_dir.join(FILE)).ok().filter(|id| !id.is_empty())
}

/// Empty if a crash cut the writing short.
fn read_file(path: &Path) -> io::Result<Name> {
    let mut text = String::new();
    fs::File::open(path)?.take(100).read_to_string(&mut text)?;
    let is_id =
        |id: &str| id.strip_prefix("ff-").is_some_and(|hex| u64::from_str_radix(hex, 16).is_ok());
    match text.trim_end() {
        id if id.is_empty() || is_id(id) => Ok(id.into()),
        _ => Err(io::Error::other("the file is not fleetfit's")),
    }
}
