//! Why a command has no end of its own to report.

#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The VM answered, and is unfit. Another may do.
    VmFault,
    /// The VM is gone or out of reach, and the command is not running. Another VM may do.
    VmLost,
    /// The command may be running still, until the VM ends it. Leave its job to the lease.
    Unconfirmed,
    Other,
}

impl ErrorKind {
    pub(crate) fn error(self, message: impl ToString) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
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

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
