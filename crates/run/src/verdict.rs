//! The agent's final report on how a command ended.

use crate::{End, Error, ErrorKind};

/// The flags of an `Exit` frame. `frames.py` has the same numbers.
const FILES_MISSING: u64 = 1;
const DISK_FULL: u64 = 2;
const TOLD_OF_DRAIN: u64 = 4;

#[derive(Clone, Copy)]
pub(crate) struct Verdict {
    pub(crate) end: End,
    flags: u64,
}

impl Verdict {
    /// Parses a report such as `exited 3`. An error means that the command never ran, or that its end is not known.
    pub(crate) fn parse(words: &str, flags: u64, vm: &str) -> Result<Self, Error> {
        let (how, detail) = words.split_once(' ').unwrap_or(("fault", "it garbled its report"));
        let end = match (how, detail.parse()) {
            ("exited", Ok(code)) => End::Exited(code),
            ("killed", Ok(signal)) => End::Killed(signal),
            ("oom", _) => End::OutOfMemory,
            ("timeout", _) => End::TimedOut,
            ("full", _) => return Err(Error::full_disk(vm)),
            ("fault", _) => return Err(Error::fault(vm, detail)),
            ("drained", _) => {
                return Err(ErrorKind::Drained
                    .error(format!("{vm} began to drain before the command started")));
            }
            _ => return Err(Error::other(detail)),
        };
        Ok(Self { end, flags })
    }

    /// The verdict for a command that its caller stopped.
    pub(crate) fn of(end: End) -> Self {
        Self { end, flags: 0 }
    }

    /// Returns how the command ended. It is an error if the command failed because of its VM, or succeeded but not all
    /// of its files were fetched.
    pub(crate) fn outcome(self, has_kept_all: bool, vm: &str) -> Result<End, Error> {
        let Self { end, flags } = self;
        match end {
            End::Exited(0) if flags & FILES_MISSING != 0 || !has_kept_all => Err(Error::other(
                "the command succeeded, but not all of its files could be fetched",
            )),
            End::Exited(0) | End::TimedOut | End::Interrupted(_) => Ok(end),
            _ if flags & DISK_FULL != 0 => Err(Error::full_disk(vm).with_end(end)),
            _ if flags & TOLD_OF_DRAIN != 0 => {
                let message = format!("the command failed after it was told that {vm} drains");
                Err(ErrorKind::Drained.error(message).with_end(end))
            }
            _ => Ok(end),
        }
    }
}
