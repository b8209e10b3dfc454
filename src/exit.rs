//! How a failure reaches the user: one message, and an exit code that a script can act on.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use tonic::Code;

use crate::output::plain;

pub(crate) const HELP: &str = "\
Exit codes:
  0  success
  1  any other failure
  2  a bad flag, setting, file or request
  3  no such job, task, server, VM or pool
  4  the request conflicts with the fleet's state
  5  a limit was reached, or no room or server is ready
  6  the daemon is unreachable or busy; retry
  7  the job did not start, or the wait timed out
  8  the credentials were refused";

/// The exit code of `fleetfit run` and `fleetfit wait` for any failure of their own, so that a script can tell such a
/// failure from the command's.
pub(crate) const RUN_FAILED: u8 = 125;

/// An error that makes this process exit with the given code, usually another program's, without printing anything.
#[derive(Debug)]
pub(crate) struct Passed(pub(crate) u8);

impl std::fmt::Display for Passed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "exit code {}", self.0)
    }
}

impl std::error::Error for Passed {}

/// A failure that has a gRPC code, whether or not the daemon gave it.
#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) code: Code,
    pub(crate) message: String,
}

impl Failure {
    pub(crate) fn new(code: Code, message: impl ToString) -> Self {
        Self { code, message: message.to_string() }
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::new(Code::InvalidArgument, message)
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<fleetfit_client::Error> for Failure {
    fn from(error: fleetfit_client::Error) -> Self {
        Self::new(error.code(), error)
    }
}

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Self {
        fleetfit_client::Error::from(status).into()
    }
}

impl From<fleetfit_proto::current::OperationError> for Failure {
    fn from(error: fleetfit_proto::current::OperationError) -> Self {
        Self::new(error.code.into(), error.message)
    }
}

pub(crate) fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Some(Passed(code)) = error.downcast_ref() {
        return ExitCode::from(*code);
    }
    // A broken pipe is not a failure: a reader such as `head` has simply read all that it wants.
    if error.downcast_ref::<std::io::Error>().is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let failure = match error.downcast::<tonic::Status>() {
        Ok(status) => status.into(),
        Err(error) => {
            let own = error.downcast_ref::<Failure>().map(|failure| failure.code);
            let code = own
                .or(error.downcast_ref().map(fleetfit_client::Error::code))
                .unwrap_or(Code::Unknown);
            Failure::new(code, format!("{error:#}"))
        }
    };
    let lines: Vec<_> = failure.message.lines().map(plain).collect();
    _ = writeln!(std::io::stderr(), "error: {}", lines.join("\n  "));
    ExitCode::from(match failure.code {
        Code::InvalidArgument | Code::OutOfRange => 2,
        Code::NotFound => 3,
        Code::AlreadyExists | Code::FailedPrecondition => 4,
        Code::ResourceExhausted => 5,
        Code::Unavailable => 6,
        Code::DeadlineExceeded | Code::Aborted => 7,
        Code::Unauthenticated | Code::PermissionDenied => 8,
        _ => 1,
    })
}
