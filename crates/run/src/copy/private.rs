//! Recognises the fleet's own secrets, tokens and data, which never go along with a folder.

use std::collections::BTreeSet;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::Command;

/// What `fleetfit init` and `fleetfit serve` call theirs. These may be of a daemon on another machine.
const USUAL_NAMES: &[&str] = &["ssh.secret", "fleetfit.token", "fleetfit-data"];
/// No shorter text is accepted as a token, and no larger file is read in search of one.
const SECRET_BYTES: std::ops::RangeInclusive<u64> = 16..=16 << 10;
/// For a byte-order mark and the ends of lines.
const SLACK_BYTES: u64 = 8;

pub(super) struct Private {
    /// Devices and inodes, which know a file by any of its names.
    files: BTreeSet<(u64, u64)>,
    secrets: Vec<String>,
}

impl Private {
    /// The tokens of the caller's own environment count too.
    pub(super) fn of(command: &Command) -> Self {
        let own = fleetfit_client::Options::from_env();
        let paths = command.private_paths.iter().chain(&own.token_file).chain(&own.key_file);
        let found: Vec<_> =
            paths.filter_map(|path| Some((path, fs::metadata(path).ok()?))).collect();
        let secrets =
            found.iter().filter_map(|(path, facts)| small_text(path, facts)).chain(own.token);
        let secrets = secrets.map(|text| text.trim().to_owned());
        Self {
            secrets: secrets.filter(|it| SECRET_BYTES.contains(&(it.len() as u64))).collect(),
            files: found.iter().map(|(_, facts)| (facts.dev(), facts.ino())).collect(),
        }
    }

    /// That includes a copy of a secret under another name, and a file such as `.env` that has one in it.
    pub(super) fn holds(&self, path: &Path, facts: &Metadata) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if USUAL_NAMES.contains(&&*name) || self.files.contains(&(facts.dev(), facts.ino())) {
            return true;
        }
        let has_variables = name.starts_with(".env") || name.ends_with(".env");
        let may_hold = |secret: &&String| {
            has_variables || facts.len().abs_diff(secret.len() as u64) <= SLACK_BYTES
        };
        let holds = |secret: &String| small_text(path, facts).is_some_and(|it| it.contains(secret));
        self.secrets.iter().filter(may_hold).any(holds)
    }
}

fn small_text(path: &Path, facts: &Metadata) -> Option<String> {
    let is_small = facts.is_file() && SECRET_BYTES.contains(&facts.len());
    is_small.then(|| fleetfit_text::read_text(path).ok()).flatten()
}
