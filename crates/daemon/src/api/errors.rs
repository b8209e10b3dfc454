//! Every error that a caller can get: a status code, a reason for programs, and a message for people.

use std::collections::HashMap;

use fleetfit_core::{Reason, Refusal, ResourcesError};
use fleetfit_proto::{ERROR_DOMAIN, current, message};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::Unavailable;

#[derive(Clone, Debug)]
pub(crate) struct ApiError {
    code: Code,
    reason: &'static str,
    message: String,
}

impl ApiError {
    pub(crate) fn new(code: Code, reason: &'static str, message: impl Into<String>) -> Self {
        Self { code, reason, message: message.into() }
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Reason::InvalidField.refuse(message).into()
    }

    pub(super) fn closing(remedy: &str) -> Self {
        let message = format!("the daemon is shutting down; {remedy}");
        Self::new(Code::Unavailable, "SHUTTING_DOWN", message)
    }
}

impl From<Refusal> for ApiError {
    fn from(Refusal { reason, message }: Refusal) -> Self {
        let (code, reason) = match reason {
            Reason::InvalidField => (Code::InvalidArgument, "INVALID_FIELD"),
            Reason::InvalidResources => (Code::InvalidArgument, "INVALID_RESOURCES"),
            Reason::UnknownResource => (Code::InvalidArgument, "UNKNOWN_RESOURCE"),
            Reason::JobTooLarge => (Code::InvalidArgument, "JOB_TOO_LARGE"),
            Reason::NoMatchingType => (Code::InvalidArgument, "NO_MATCHING_VM_TYPE"),
            Reason::UnknownPool => (Code::NotFound, "POOL_NOT_FOUND"),
            Reason::UnknownJob => (Code::NotFound, "JOB_NOT_FOUND"),
            Reason::UnknownVm => (Code::NotFound, "VM_NOT_FOUND"),
            Reason::JobExists => (Code::AlreadyExists, "JOB_EXISTS"),
            Reason::VmLimit => (Code::ResourceExhausted, "VM_LIMIT"),
            Reason::PriceLimit => (Code::ResourceExhausted, "PRICE_LIMIT"),
            Reason::PortLimit => (Code::ResourceExhausted, "PORT_LIMIT"),
            Reason::NoReadyRoom => (Code::ResourceExhausted, "NO_READY_ROOM"),
            Reason::TeamQuota => (Code::ResourceExhausted, "TEAM_QUOTA"),
            Reason::TeamBudget => (Code::ResourceExhausted, "TEAM_BUDGET"),
            Reason::TeamPriority => (Code::InvalidArgument, "PRIORITY_TOO_HIGH"),
            Reason::QueueFull => (Code::ResourceExhausted, "QUEUE_FULL"),
            Reason::PoolShutDown => (Code::FailedPrecondition, "POOL_SHUT_DOWN"),
            Reason::JobsRunning => (Code::FailedPrecondition, "JOBS_RUNNING"),
            Reason::NoSuchMove => (Code::FailedPrecondition, "NO_SUCH_MOVE"),
            Reason::NoLease => (Code::FailedPrecondition, "NO_LEASE"),
            Reason::JobEnded => (Code::FailedPrecondition, "JOB_ENDED"),
            _ => (Code::FailedPrecondition, "REFUSED"),
        };
        Self { code, reason, message }
    }
}

impl ApiError {
    /// Converts an error from reading logs or outputs. A failing store gives `UNAVAILABLE`, so that a reader retries,
    /// whereas a submitter gets an error that is not retried.
    pub(crate) fn of_a_read(error: fleetfit_tasks::Error) -> Self {
        match error.kind {
            fleetfit_tasks::ErrorKind::StoreFailed => {
                Self { code: Code::Unavailable, ..error.into() }
            }
            _ => error.into(),
        }
    }
}

impl From<fleetfit_tasks::Error> for ApiError {
    fn from(fleetfit_tasks::Error { kind, message, .. }: fleetfit_tasks::Error) -> Self {
        use fleetfit_tasks::ErrorKind;
        let (code, reason) = match kind {
            ErrorKind::Placement(reason) => return reason.refuse(message).into(),
            ErrorKind::Invalid => (Code::InvalidArgument, "INVALID_FIELD"),
            ErrorKind::NotFound => (Code::NotFound, "TASK_NOT_FOUND"),
            ErrorKind::Exists => (Code::AlreadyExists, "TASK_EXISTS"),
            ErrorKind::NotEnded => (Code::FailedPrecondition, "TASK_NOT_ENDED"),
            ErrorKind::NoOutputs => (Code::NotFound, "NOT_STORED"),
            ErrorKind::NotSetUp => (Code::FailedPrecondition, "TASKS_NOT_SET_UP"),
            ErrorKind::Full => (Code::ResourceExhausted, "TASK_LIMIT"),
            ErrorKind::StoreFailed => (Code::FailedPrecondition, "TASK_STORE_FAILED"),
            ErrorKind::Overloaded => (Code::Unavailable, "OVERLOADED"),
            _ => (Code::Unavailable, "NOT_SERVING"),
        };
        Self { code, reason, message }
    }
}

impl From<fleetfit_servers::Error> for ApiError {
    fn from(fleetfit_servers::Error { kind, message, .. }: fleetfit_servers::Error) -> Self {
        use fleetfit_servers::ErrorKind;
        let (code, reason) = match kind {
            ErrorKind::Invalid => (Code::InvalidArgument, "INVALID_FIELD"),
            ErrorKind::NotFound => (Code::NotFound, "SERVER_NOT_FOUND"),
            ErrorKind::Exists => (Code::AlreadyExists, "CLAIM_EXISTS"),
            ErrorKind::Ended => (Code::FailedPrecondition, "SESSION_ENDED"),
            ErrorKind::NoneReady => (Code::ResourceExhausted, "NO_READY_SERVER"),
            ErrorKind::Overloaded => (Code::Unavailable, "OVERLOADED"),
            _ => (Code::Unavailable, "NOT_SERVING"),
        };
        Self { code, reason, message }
    }
}

impl From<ResourcesError> for ApiError {
    fn from(cause: ResourcesError) -> Self {
        Reason::InvalidResources.refuse(format!("resources: {cause}")).into()
    }
}

impl From<Unavailable> for ApiError {
    fn from(cause: Unavailable) -> Self {
        let reason = match cause {
            Unavailable::Overloaded => "OVERLOADED",
            Unavailable::Stopped => "NOT_SERVING",
        };
        Self::new(Code::Unavailable, reason, cause.to_string())
    }
}

impl From<ApiError> for Status {
    fn from(ApiError { code, reason, message }: ApiError) -> Self {
        let details = ErrorDetails::with_error_info(reason, ERROR_DOMAIN, HashMap::new());
        Self::with_error_details(code, message, details)
    }
}

impl From<ApiError> for current::OperationError {
    fn from(ApiError { code, reason, message }: ApiError) -> Self {
        message!(Self { code: code.into(), reason: reason.into(), message })
    }
}
