//! The ways in which running a command can fail, apart from the command's own exit code.

use crate::End;

#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    end: Option<End>,
    is_disk_full: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The VM answered, but is at fault. Another VM may work.
    VmFault,
    /// The VM is gone or out of reach, and the command is not running. Another VM may work.
    VmLost,
    /// The command may still be running, until the VM ends it. Do not release the job: let its lease run out.
    Unconfirmed,
    Other,
    /// The VM is draining, and a command with `on_drain` has failed or was not started. Another VM may work.
    Drained,
}

impl ErrorKind {
    pub(crate) fn error(self, message: impl ToString) -> Error {
        Error { kind: self, message: message.to_string(), end: None, is_disk_full: false }
    }
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// How the command ended, if it did run and its failure is put down to its VM.
    pub fn end(&self) -> Option<End> {
        self.end
    }

    /// Whether the VM's fault is a full disk, which every later job there would meet too.
    pub fn is_disk_full(&self) -> bool {
        self.is_disk_full
    }

    pub(crate) fn with_end(self, end: End) -> Self {
        Self { end: Some(end), ..self }
    }

    pub(crate) fn fault(vm: &str, why: &str) -> Self {
        ErrorKind::VmFault.error(format!("{vm} is at fault: {why}"))
    }

    pub(crate) fn full_disk(vm: &str) -> Self {
        Self { is_disk_full: true, ..Self::fault(vm, "its disk is full") }
    }

    pub(crate) fn other(message: impl ToString) -> Self {
        ErrorKind::Other.error(message)
    }
}

impl From<fleetfit_client::Error> for Error {
    fn from(error: fleetfit_client::Error) -> Self {
        let is_lost = error.reason() == fleetfit_client::v1::JobState::Lost.as_str_name();
        if is_lost { ErrorKind::VmLost } else { ErrorKind::Other }.error(error)
    }
}

impl From<fleetfit_files::Error> for Error {
    fn from(error: fleetfit_files::Error) -> Self {
        Self::other(error)
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
