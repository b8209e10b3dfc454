//! Finds the files that `fleetfit init local` writes, so that commands need no flags in that folder.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub(crate) const SETTINGS: &str = "fleetfit.toml";
/// The name of the token file, which only `init local` writes. `fleetfit.toml` is read by default only if this file is
/// beside it, so that `serve` never rents VMs by surprise.
pub(crate) const TOKEN: &str = "fleetfit.token";

/// The settings to use if none are named.
pub(crate) fn settings() -> Option<PathBuf> {
    (is_own(TOKEN) && is_own(SETTINGS)).then(|| SETTINGS.into())
}

/// The token file to use if none is given. `None` unless every endpoint is on this machine, so that the token is never
/// sent elsewhere.
pub(crate) fn token_file(endpoints: &[String]) -> Option<PathBuf> {
    let is_here = |endpoint: &String| {
        let address = endpoint.trim().rsplit("://").next().unwrap_or_default();
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        ["127.0.0.1", "localhost", "[::1]"].contains(&host)
    };
    (endpoints.iter().all(is_here) && is_own(TOKEN)).then(|| TOKEN.into())
}

/// Whether the file exists and belongs to this user. In a shared folder, another user could have planted it.
fn is_own(file: &str) -> bool {
    Path::new(file).metadata().is_ok_and(|facts| facts.uid() == rustix::process::geteuid().as_raw())
}
