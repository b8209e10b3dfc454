//! Recognises the fleet's own secrets, tokens and data, which are left out when a folder that holds them is copied.

use std::collections::BTreeSet;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use aho_corasick::AhoCorasick;

use super::Selection;
use crate::Error;

/// The names that `fleetfit init` and `fleetfit serve` give their secrets and data. These are always left out, because
/// they may belong to a daemon on another machine.
const USUAL_NAMES: &[&str] = &["ssh.secret", "fleetfit.token", "fleetfit-data"];
/// The sizes that a secret can have. A shorter token is never accepted, and a larger file is not treated as a secret.
const SECRET_BYTES: std::ops::RangeInclusive<u64> = 16..=16 << 10;
/// A file larger than this is assumed to be data, and is not searched for secrets.
const MOST_SEARCHED_BYTES: u64 = 16 << 20;

pub(super) struct Private {
    /// The device and inode of each private path, which identify it under any name.
    files: BTreeSet<(u64, u64)>,
    secrets: AhoCorasick,
}

impl Private {
    pub(super) fn of(selection: &Selection) -> Result<Self, Error> {
        let paths = selection.private_paths.iter();
        let found: Vec<_> =
            paths.filter_map(|path| Some((path, fs::metadata(path).ok()?))).collect();
        let secrets = found
            .iter()
            .filter_map(|(path, facts)| small_text(path, facts))
            .chain(selection.token.clone());
        let secrets = secrets.map(|text| text.trim().to_owned());
        let secrets = secrets.filter(|it| SECRET_BYTES.contains(&(it.len() as u64)));
        Ok(Self {
            secrets: AhoCorasick::new(secrets.flat_map(spellings)).map_err(Error::other)?,
            files: found.iter().map(|(_, facts)| (facts.dev(), facts.ino())).collect(),
        })
    }

    /// Whether a file or folder is private. That includes a copy of a secret under another name, and a file such as
    /// `.env` that contains one.
    pub(super) fn holds(&self, path: &Path, facts: &Metadata) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if USUAL_NAMES.contains(&&*name) || self.files.contains(&(facts.dev(), facts.ino())) {
            return true;
        }
        let may_hold = self.secrets.patterns_len() > 0
            && facts.is_file()
            && (*SECRET_BYTES.start()..=MOST_SEARCHED_BYTES).contains(&facts.len());
        may_hold && fs::read(path).is_ok_and(|bytes| self.secrets.is_match(&bytes))
    }
}

/// A secret's bytes in UTF-8, and in UTF-16 with either byte order.
fn spellings(secret: String) -> [Vec<u8>; 3] {
    let wide = |order: fn(u16) -> [u8; 2]| secret.encode_utf16().flat_map(order).collect();
    [wide(u16::to_le_bytes), wide(u16::to_be_bytes), secret.into_bytes()]
}

fn small_text(path: &Path, facts: &Metadata) -> Option<String> {
    let is_small = facts.is_file() && SECRET_BYTES.contains(&facts.len());
    is_small.then(|| fleetfit_text::read_text(path).ok()).flatten()
}
