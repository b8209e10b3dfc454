//! A file in the data directory that records the fleet's id. `fleetfit check` reads it, because it cannot open a store
//! that a daemon is using.

use std::io::{ErrorKind, Read};
use std::path::Path;
use std::{fs, io};

use fleetfit_core::Name;

const FILE: &str = "fleet-id";

/// Records the fleet's id. The daemon does not depend on the file, so a failure to write it is only logged.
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

/// The id of the fleet that last ran in this data directory. `None` if no daemon has run there.
pub fn read(data_dir: &Path) -> Option<Name> {
    read_file(&data_dir.join(FILE)).ok().filter(|id| !id.is_empty())
}

/// Reads the id from the file. It is empty if a crash interrupted the write.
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
