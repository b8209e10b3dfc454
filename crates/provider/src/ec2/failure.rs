//! What AWS's error codes promise about a call's effect.

use fleetfit_core::Name;

use crate::{Error, ErrorKind};

/// Another zone or type may do. Quotas count, as they are per family and free up with time.
const NO_CAPACITY: &[&str] = &[
    "InstanceLimitExceeded",
    "InsufficientAddressCapacity",
    "InsufficientCapacity",
    "InsufficientCapacityOnHost",
    "InsufficientFreeAddressesInSubnet",
    "InsufficientHostCapacity",
    "InsufficientInstanceCapacity",
    "InsufficientReservedInstanceCapacity",
    "InsufficientVolumeCapacity",
    "MaxSpotInstanceCountExceeded",
    "ReservationCapacityExceeded",
    "SpotMaxPriceTooLow",
    "UnfulfillableCapacity",
    // The type is not offered in this zone.
    "Unsupported",
    "VcpuLimitExceeded",
    "VolumeLimitExceeded",
];
const THROTTLED: &[&str] =
    &["RequestLimitExceeded", "RequestResourceCountExceeded", "Throttling", "ThrottlingException"];
/// Other credentials may be accepted.
const BAD_CREDENTIALS: &[&str] = &[
    "AuthFailure",
    "ExpiredToken",
    "InvalidClientTokenId",
    "RequestExpired",
    "SignatureDoesNotMatch",
];
/// How the codes begin that refuse a request before acting on it. Those that begin `Idempotent`
/// are left out on purpose: they mean that the token did make an instance.
const REFUSED: &[&str] = &[
    "AccessDenied",
    "Blocked",
    "IncompleteSignature",
    "Invalid",
    "Malformed",
    "Missing",
    "OperationNotPermitted",
    "OptInRequired",
    "PendingVerification",
    "SecurityGroupsPerInstanceLimitExceeded",
    "SecurityGroupsPerInterfaceLimitExceeded",
    "Ssm",
    "TagLimitExceeded",
    "TagPolicyViolation",
    "UnauthorizedOperation",
    "UnknownParameter",
    "Unsupported",
    "VPCIdNotSpecified",
    "ValidationError",
];
/// What follows these is of no use in a log line, and can repeat the session token.
const CUT_AT: &[&str] = &["Encoded authorization failure message", "The Canonical String"];

/// An error, with the code that some calls need to tell one refusal from another.
pub(super) struct Failure {
    /// Empty if AWS gave none.
    pub(super) code: Name,
    pub(super) error: Error,
}

impl Failure {
    pub(super) fn new(action: &str, status: u16, code: Name, message: &str) -> Self {
        let end = CUT_AT.iter().filter_map(|mark| message.find(mark)).min();
        let message = &message[..end.unwrap_or(message.len())];
        let error = kind(status, &code).error(format!("{action} failed: {code}: {message}"));
        Self { code, error }
    }

    pub(super) fn is_throttling(&self) -> bool {
        THROTTLED.contains(&self.code.as_str())
    }

    pub(super) fn blames_credentials(&self) -> bool {
        self.error.kind == ErrorKind::Invalid && BAD_CREDENTIALS.contains(&self.code.as_str())
    }
}

/// A code that is not known here promises nothing, whatever its status.
fn kind(status: u16, code: &str) -> ErrorKind {
    let code = code.trim_start_matches("Client.").trim_start_matches("Server.");
    let refused =
        BAD_CREDENTIALS.contains(&code) || REFUSED.iter().any(|start| code.starts_with(start));
    // Capacity errors come as HTTP 500 and throttling as 503, so only the code tells.
    if NO_CAPACITY.contains(&code) {
        ErrorKind::NoCapacity
    } else if THROTTLED.contains(&code) {
        ErrorKind::Throttled
    } else if refused && (400..500).contains(&status) {
        ErrorKind::Invalid
    } else {
        ErrorKind::Unknown
    }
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

/// An error and its sources, on one line.
pub(super) fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
