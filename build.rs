//! Stamps the version with the commit, when the source is a git checkout.

use std::path::Path;
use std::process::Command;

fn main() {
    // Without the first test, a copy inside some other repository would take that one's commit.
    let git = |args: &[&str]| {
        let output =
            Path::new(".git").exists().then(|| Command::new("git").args(args).output())?.ok()?;
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
    };
    println!("cargo::rerun-if-changed=build.rs");
    if let Some(log) =
        git(&["rev-parse", "--git-path", "logs/HEAD"]).filter(|log| Path::new(log).exists())
    {
        println!("cargo::rerun-if-changed={log}");
    }
    let commit = git(&["rev-parse", "--short=12", "HEAD"]).map(|commit| format!(" ({commit})"));
    let version = env!("CARGO_PKG_VERSION");
    println!("cargo::rustc-env=FLEETFIT_BUILD={version}{}", commit.unwrap_or_default());
}
