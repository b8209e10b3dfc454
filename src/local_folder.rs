//! A folder that `fleetfit init local` has set up. In it, the commands need no flags.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub(crate) const SETTINGS: &str = "fleetfit.toml";
/// Only `init local` writes this. Without it, no file is read unasked, so `serve` never rents VMs by surprise.
pub(crate) const TOKEN: &str = "fleetfit.token";

/// The settings to use if none are named.
pub(crate) fn settings() -> Option<PathBuf> {
    (is_own(TOKEN) && is_own(SETTINGS)).then(|| SETTINGS.into())
}

/// The token to use if none is given. It is sent to no other machine.
pub(crate) fn token_file(endpoints: &[String]) -> Option<PathBuf> {
    let is_here = |endpoint: &String| {
        let address = endpoint.trim().rsplit("://").next().unwrap_or_default();
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        ["127.0.0.1", "localhost", "[::1]"].contains(&host)
    };
    (endpoints.iter().all(is_here) && is_own(TOKEN)).then(|| TOKEN.into())
}

/// In a shared folder such as /tmp, a file may be another user's.
fn is_own(file: &str) -> bool {
    Path::new(file).metadata().is_ok_and(|facts| facts.uid() == rustix::process::geteuid().as_raw())
}
