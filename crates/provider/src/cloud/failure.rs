//! A cloud's refusal.

use fleetfit_core::Name;

use crate::Error;

/// An error, with the code that some calls need to tell one refusal from another.
pub(crate) struct Failure {
    /// Empty if the cloud gave none.
    pub(crate) code: Name,
    pub(crate) error: Error,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { code: Name::default(), error }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

/// Clouds quote the values that they refuse, or their beginnings. So the message ends where one begins.
pub(crate) fn without_secrets<'a>(
    message: &str,
    secrets: impl IntoIterator<Item = &'a str>,
) -> String {
    let starts = secrets.into_iter().filter_map(|secret| secret.trim_start().lines().next());
    match starts.filter_map(|line| message.find(&line[..line.floor_char_boundary(12)])).min() {
        Some(at) => format!("{}<hidden>", &message[..at]),
        None => message.into(),
    }
}
