//! Errors from a cloud's API, and how secrets are kept out of their messages.

use fleetfit_core::Name;

use crate::Error;

/// An error together with the cloud's error code, which some calls need in order to tell refusals apart.
pub(crate) struct Failure {
    /// The cloud's error code. Empty if the cloud gave none.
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

/// Cuts an error message off at the point where it starts to quote one of the `secrets`. Clouds often quote a value
/// that they refuse, or only its beginning, so the search is for each secret's first 12 bytes.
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
