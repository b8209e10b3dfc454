//! The client's errors, divided by what the caller can do about them.

use std::fmt;

use fleetfit_proto::v1;
use fleetfit_text::root_cause;
use tonic::{Code, Status};
use tonic_types::StatusExt;

/// A failed call, or the end of a job. [`Error::kind`] says what the caller can do about it.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    code: Code,
    reason: String,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request or an option is wrong, so trying again would not help.
    Invalid,
    NotFound,
    /// The job's id is in use, or the pool is shut down.
    Conflict,
    /// The pool is at a limit. It may have room later.
    Limit,
    /// No daemon answered in time.
    Unavailable,
    TimedOut,
    /// The credentials were refused.
    Denied,
    /// No VM could be started for the job.
    Failed,
    /// The job has ended although you did not release it: its VM went away, its lease expired, or someone else released
    /// it.
    Lost,
    Other,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub fn code(&self) -> Code {
        self.code
    }

    /// A code for the cause, or an empty string if there is none. It is the daemon's reason for a refusal, such as
    /// `VM_LIMIT`, or the state in which a job ended, such as `JOB_STATE_LOST`.
    ///
    /// The client adds two of its own. `JOB_ADOPTED` means that the job runs on, held by another program.
    /// `JOB_MISPLACED` means that the daemon has the job on another VM than the one it runs on, as after a restore from
    /// a backup.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    pub(crate) fn new(code: Code, message: impl ToString) -> Self {
        let kind = match code {
            Code::InvalidArgument | Code::OutOfRange => ErrorKind::Invalid,
            Code::NotFound => ErrorKind::NotFound,
            Code::AlreadyExists | Code::FailedPrecondition => ErrorKind::Conflict,
            Code::ResourceExhausted => ErrorKind::Limit,
            Code::Unavailable => ErrorKind::Unavailable,
            Code::DeadlineExceeded => ErrorKind::TimedOut,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
            Code::Aborted => ErrorKind::Lost,
            _ => ErrorKind::Other,
        };
        Self { kind, code, reason: String::new(), message: message.to_string() }
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::new(Code::InvalidArgument, message)
    }

    pub(crate) fn unavailable(message: impl ToString) -> Self {
        Self::new(Code::Unavailable, message)
    }

    /// An error for a job that its caller has lost, for a reason that the client has found out by itself.
    pub(crate) fn lost(reason: &str, message: String) -> Self {
        Self { reason: reason.into(), ..Self::new(Code::Aborted, message) }
    }

    /// The error that says why a job has ended, or `None` if the job is live.
    pub(crate) fn end_of(job: &v1::Job) -> Option<Self> {
        let (kind, fate) = match job.state() {
            _ if job.end_time.is_none() => return None,
            v1::JobState::Failed => (ErrorKind::Failed, "could not start"),
            v1::JobState::Released => (ErrorKind::Lost, "was released"),
            _ => (ErrorKind::Lost, "was lost"),
        };
        let why = if job.reason.is_empty() { "another caller ended it" } else { &job.reason };
        Some(Self {
            kind,
            reason: job.state().as_str_name().into(),
            ..Self::new(Code::Aborted, format!("job {:?} {fate}: {why}", job.job_id))
        })
    }

    /// Whether the failure is temporary, so that the same call may succeed in a moment.
    pub(crate) fn is_passing(&self) -> bool {
        self.kind == ErrorKind::Unavailable
    }

    /// Whether the daemon was overloaded, and refused the call without acting on it.
    pub fn is_overload(&self) -> bool {
        self.reason == "OVERLOADED"
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // tonic cancels a call by itself if the daemon's own `DEADLINE_EXCEEDED` comes a moment late.
        if status.code() == Code::Cancelled
            && status.message() == tonic::TimeoutExpired(()).to_string()
        {
            return Self::new(
                Code::DeadlineExceeded,
                "the wait timed out; a job that was placed stays placed",
            );
        }
        // A status with a source was made on this side, from a broken connection.
        if let Some(cause) = std::error::Error::source(&status) {
            return Self::unavailable(format!(
                "the daemon did not answer: {}; if it uses TLS, give an https:// endpoint",
                root_cause(cause)
            ));
        }
        let reason = status.get_details_error_info().map(|info| info.reason).unwrap_or_default();
        Self { reason, ..Self::new(status.code(), status.message()) }
    }
}

impl From<v1::OperationError> for Error {
    fn from(error: v1::OperationError) -> Self {
        Self { reason: error.reason, ..Self::new(error.code.into(), error.message) }
    }
}
