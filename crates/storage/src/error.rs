//! Why a file could not be read or written.

/// A failure to read or write a file. The message is worded to follow the file's URL and a colon.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Error {
    pub message: String,
    /// Whether the failure is transient, so that another try may work.
    pub is_passing: bool,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn lasting(message: impl ToString) -> Self {
        Self { message: message.to_string(), is_passing: false }
    }

    pub fn passing(message: impl ToString) -> Self {
        Self { message: message.to_string(), is_passing: true }
    }

    pub(crate) fn missing() -> Self {
        Self::lasting("there is no such file or directory")
    }

    pub(crate) fn changed() -> Self {
        Self::lasting("it changed while it was being read")
    }
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        use std::io::ErrorKind::{
            NotFound, QuotaExceeded, StaleNetworkFileHandle, StorageFull, TimedOut,
        };
        match cause.kind() {
            NotFound => Self::missing(),
            StorageFull | QuotaExceeded | StaleNetworkFileHandle | TimedOut => Self::passing(cause),
            _ => Self::lasting(cause),
        }
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(cause: rustix::io::Errno) -> Self {
        std::io::Error::from(cause).into()
    }
}

impl From<object_store::Error> for Error {
    fn from(cause: object_store::Error) -> Self {
        use object_store::Error::{Generic, Precondition, Unauthenticated};
        let is_passing = matches!(cause, Generic { .. } | Unauthenticated { .. });
        match cause {
            Precondition { .. } => Self::changed(),
            _ => Self { message: crate::describe(&cause), is_passing },
        }
    }
}
