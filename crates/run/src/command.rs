//! What to run, and how it can end.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use fleetfit_agent::script::{Script, check_memory};
use fleetfit_files::Selection;

use crate::Error;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Command {
    /// The program, and its arguments. No shell reads them.
    pub arguments: Vec<OsString>,
    pub variables: Vec<(String, OsString)>,
    /// A container image for podman to run the command in.
    pub image: Option<String>,
    /// Files and folders to copy into the command's directory.
    pub copy: Vec<PathBuf>,
    /// Patterns for what to leave out of copied folders, such as `*.log` or `build/cache`.
    pub exclude: Vec<String>,
    /// The paths of secrets and of the daemon's data, which are left out of any copied folder.
    pub private_paths: Vec<PathBuf>,
    /// Files and folders to bring back into `fetch_to`, however the command ends.
    pub fetch: Vec<PathBuf>,
    /// The local folder for fetched files. Empty means the working directory.
    pub fetch_to: PathBuf,
    pub timeout: Option<Duration>,
    /// The number of a signal to send the command's main process, once, if its VM drains.
    pub on_drain: Option<u8>,
    /// Keep what is read of standard input, so that the command can be run again.
    pub is_repeatable: bool,
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    Exited(u8),
    /// The command was killed by this signal.
    Killed(u8),
    OutOfMemory,
    TimedOut,
    /// The command was stopped, or never started, because the caller received this signal.
    Interrupted(u8),
}

impl Command {
    /// Refuses a memory limit that is too small for any command. Call this before placing the job.
    pub fn check_memory(amount: &str) -> Result<(), Error> {
        amount.parse().map_or(Ok(()), check_memory).map_err(Error::other)
    }

    pub(crate) fn script(&self) -> Script {
        let mut script = Script::new(self.arguments.clone());
        (script.variables, script.image) = (self.variables.clone(), self.image.clone());
        script
    }

    /// Says which files to copy. The credentials that the caller's own environment names are left out too.
    pub(crate) fn selection(&self) -> Selection {
        let (own, mut selection) = (fleetfit_client::Options::from_env(), Selection::default());
        (selection.copy, selection.exclude) = (self.copy.clone(), self.exclude.clone());
        selection.private_paths = self.private_paths.clone();
        selection.private_paths.extend(own.token_file.into_iter().chain(own.key_file));
        selection.token = own.token;
        selection
    }
}
