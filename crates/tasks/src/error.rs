//! Why a call about tasks was refused, or failed.

use fleetfit_core::Refusal;

/// A refused or failed call about tasks. The message names the cause and the remedy.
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
    NotFound,
    /// Another task already has this name or request id.
    Exists,
    /// The task has yet to end.
    NotEnded,
    NoOutputs,
    /// The pool cannot run commands, or the daemon lacks a setting.
    NotSetUp,
    /// A limit on what is stored was reached.
    Full,
    /// The store of logs and files does not work just now.
    StoreFailed,
    /// The fleet refused to place the task's job.
    Placement(fleetfit_core::Reason),
    Overloaded,
    Stopped,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl ErrorKind {
    pub fn error(self, message: impl ToString) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        ErrorKind::Placement(refusal.reason).error(refusal.message)
    }
}

/// A number of bytes as settings write it, such as `64Mi`.
pub(crate) fn size(bytes: u64) -> String {
    let units = [(40, "Ti"), (30, "Gi"), (20, "Mi"), (10, "Ki")];
    match units.into_iter().find(|(bits, _)| bytes >> bits > 0) {
        Some((bits, unit)) if bytes.trailing_zeros() >= bits => format!("{}{unit}", bytes >> bits),
        Some((bits, unit)) => format!("{:.1}{unit}", bytes as f64 / (1u64 << bits) as f64),
        None => format!("{bytes} bytes"),
    }
}
