//! Packs the files that go to a command, and puts those that come back in their places. `fleetfit run` and
//! tasks share it. It is a part of fleetfit's insides, and may change in any release.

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

/// A whole sentence for the user.
#[doc(hidden)]
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn other(message: impl ToString) -> Self {
        Self(message.to_string())
    }
}
