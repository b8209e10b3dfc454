//! A command that is being stopped from the caller's side, and how long the VM gets to say that it has.

use std::time::Duration;

use tokio::time::Instant;

use crate::{End, Error};

pub(crate) const SIGKILL: u8 = 9;
/// How long to wait for the VM to report that a command has stopped. The agent kills it ten seconds after a signal.
const STOP_PATIENCE: Duration = Duration::from_secs(20);
const KILL_PATIENCE: Duration = Duration::from_secs(5);
/// A signal this soon after the last one is a duplicate: `timeout` signals both a process and its group.
const ECHO: Duration = Duration::from_millis(250);

pub(crate) struct Stop {
    /// The signal to send to the command.
    pub(crate) signal: u8,
    pub(crate) outcome: Result<End, Error>,
    since: Instant,
    /// How long the VM may stay silent. Zero once the user has given up waiting for it.
    patience: Duration,
    deadline: Instant,
}

impl Stop {
    pub(crate) fn by_signal(signal: u8) -> Self {
        Self::new(signal, Ok(End::Interrupted(signal)), STOP_PATIENCE)
    }

    pub(crate) fn by_failure(error: Error) -> Self {
        Self::new(SIGKILL, Err(error), KILL_PATIENCE)
    }

    fn new(signal: u8, outcome: Result<End, Error>, patience: Duration) -> Self {
        let since = Instant::now();
        Self { signal, outcome, since, patience, deadline: since + patience }
    }

    /// Handles a further signal from the user. That kills a command that still runs, or abandons the fetching of files
    /// if the command has ended.
    pub(crate) fn insist(&mut self, has_ended: bool) {
        if self.since.elapsed() >= ECHO {
            let patience = if has_ended { Duration::ZERO } else { KILL_PATIENCE };
            *self = Self::new(SIGKILL, self.outcome.clone(), patience);
        }
    }

    /// Extends the deadline while the VM is sending the command's files, which may take any length of time.
    pub(crate) fn wait_longer(&mut self) {
        self.deadline = Instant::now() + self.patience;
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.deadline <= Instant::now()
    }
}
