//! Packs the files that are sent to a command, and unpacks those that come back. `fleetfit run` and tasks share this
//! crate. It is internal to fleetfit, and may change in any release.

mod contents;
mod copy;
mod fetch;
mod paths;

#[doc(hidden)]
pub use {
    copy::{Checkpoint, Originals, Selection, Upload},
    fetch::{Destination, Report},
    paths::{first_few, to_fetch},
};

/// An error whose message is a whole sentence for the user.
#[doc(hidden)]
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn other(message: impl ToString) -> Self {
        Self(message.to_string())
    }
}
