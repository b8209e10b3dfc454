//! What to run, and how it can end.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use fleetfit_core::{Quantity, Quoted};

use crate::Error;

/// Under this, a shell may not even start.
const MIN_MEMORY_BYTES: u64 = 8 << 20;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Command {
    /// The program, and its arguments. No shell reads them.
    pub arguments: Vec<OsString>,
    pub variables: Vec<(String, OsString)>,
    /// A container image for podman to run it in.
    pub image: Option<String>,
    /// Files and folders to put in its directory.
    pub copy: Vec<PathBuf>,
    /// Patterns for what to leave out of those folders, such as `*.log` or `build/cache`.
    pub exclude: Vec<String>,
    /// Files with secrets, and folders of the daemon's, which never go along with a folder.
    pub private_paths: Vec<PathBuf>,
    /// Those to bring back, however it ends, into `fetch_to`.
    pub fetch: Vec<PathBuf>,
    /// Empty is the working directory.
    pub fetch_to: PathBuf,
    pub timeout: Option<Duration>,
    /// The number of a signal for its main process, to be sent once if its VM drains.
    pub on_drain: Option<u8>,
    /// Keep what is read of standard input, so that the command can be run again.
    pub is_repeatable: bool,
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    Exited(u8),
    /// By this signal.
    Killed(u8),
    OutOfMemory,
    TimedOut,
    /// It was stopped, or never started, because the caller had this signal.
    Interrupted(u8),
}

impl Command {
    /// Whether a command could be held to this much memory. Ask before placing its job.
    pub fn check_memory(amount: &str) -> Result<(), Error> {
        match amount.parse::<Quantity>() {
            Ok(memory) if (1..MIN_MEMORY_BYTES * 1000).contains(&memory.millis()) => {
                Err(Error::other(format!(
                    "memory={amount} is counted in bytes, and no command runs in under 8Mi; write a unit, such as 512Mi"
                )))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let is_name = |name: &str| {
            name.starts_with(|first: char| !first.is_ascii_digit())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let values = self.variables.iter().map(|(_, value)| value);
        if let Some((name, _)) = self.variables.iter().find(|(name, _)| !is_name(name)) {
            let rule = "use ASCII letters, digits and '_', with no digit first";
            return Err(Error::other(format!(
                "{} is no name for a variable; {rule}",
                Quoted(name)
            )));
        } else if self.arguments.first().is_none_or(|program| program.is_empty()) {
            return Err(Error::other("the command is empty"));
        } else if self.arguments.iter().chain(values).any(|text| text.as_bytes().contains(&0)) {
            return Err(Error::other("an argument or a variable has a zero byte"));
        }
        Ok(())
    }
}
