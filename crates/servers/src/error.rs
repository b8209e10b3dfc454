//! Why a call about servers was refused, or failed.

/// A refused or failed call about servers. The message names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum ErrorKind {
    Invalid,
    /// The settings have no such kind of server.
    NotFound,
    /// A different claim already has this request id.
    Exists,
    /// The claim repeats one whose session has ended, or that was cancelled.
    Ended,
    NoneReady,
    Overloaded,
    Stopped,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl ErrorKind {
    pub fn error(self, message: impl ToString) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}
