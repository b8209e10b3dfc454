//! Settings, from the text that a user writes to the values that the daemon gets.
#![allow(clippy::unwrap_used)]

mod access;
mod servers;
mod sources;
mod tasks;
mod values;

use fleetfit_config::{Config, Flags};

/// Reads `file` as the contents of `my.toml`.
fn load(
    file: impl AsRef<[u8]>,
    variables: &[(&str, &str)],
    mut flags: Flags,
) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(flags.file.insert(dir.path().join("my.toml")), file).unwrap();
    let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    Config::load_with(&flags, variables).map_err(|error| error.to_string())
}

fn settings(file: &str) -> Config {
    load(file, &[], Flags::default()).unwrap()
}

fn refusal(file: &str) -> String {
    load(file, &[], Flags::default()).unwrap_err()
}
