//! Why a call was refused, or failed.

use fleetfit_core::Reason;
use fleetfit_tasks::ErrorKind;
use http::StatusCode;
use serde_json::{Value, json};

#[derive(Debug)]
#[non_exhaustive]
pub struct Error {
    pub status: StatusCode,
    pub message: String,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    /// A 400 error about one field of the request. `field` is a path such as `inputs[2].url`.
    pub(crate) fn in_field(field: &str, problem: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, format!("{field}: {problem}"))
    }

    /// The JSON body of the error reply. The spec defines no format for errors.
    pub fn body(&self) -> Value {
        json!({"status_code": self.status.as_u16(), "message": self.message})
    }
}

impl From<fleetfit_tasks::Error> for Error {
    fn from(error: fleetfit_tasks::Error) -> Self {
        let status = match error.kind {
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Placement(Reason::PoolShutDown) | ErrorKind::NotSetUp => {
                StatusCode::CONFLICT
            }
            ErrorKind::Placement(_) => return Self::in_field("resources", error),
            ErrorKind::Invalid => return Self::in_field("executors", error),
            ErrorKind::Full => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}
