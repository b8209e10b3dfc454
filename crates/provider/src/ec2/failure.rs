//! What AWS's error codes promise about a call's effect.

use fleetfit_core::Name;

use crate::ErrorKind;
pub(super) use crate::cloud::Failure;

/// Codes after which another zone or type may work. `lacks_capacity` recognises further codes by their form.
const NO_CAPACITY: &[&str] = &[
    "InsufficientFreeAddressesInSubnet",
    "ReservationCapacityExceeded",
    "SpotMaxPriceTooLow",
    "UnfulfillableCapacity",
    // The type is not offered in this zone.
    "Unsupported",
];
/// Prefixes of codes that look like quota errors, but are limits on what one request may hold.
const REQUEST_LIMITS: &[&str] =
    &["AttachmentLimit", "FilterLimit", "PrivateIpAddressLimit", "SecurityGroupsPer", "TagLimit"];
/// Codes that mean throttling, in addition to every code that contains `Throttl`.
const THROTTLED: &[&str] = &[
    "BandwidthLimitExceeded",
    "LimitExceededException",
    "RequestLimitExceeded",
    "RequestResourceCountExceeded",
    "SlowDown",
    "TooManyRequestsException",
];
/// Prefixes of codes after which the call may have taken effect, even with a 4xx status.
const UNSETTLED: &[&str] = &[
    // The token did make an instance, or may be making one.
    "Idempotent",
    "PriorRequestNotComplete",
    // The request was given up part way.
    "Internal",
    "RequestTimeout",
];
/// Codes that blame the credentials, so that the call may succeed with fresh ones.
const BAD_CREDENTIALS: &[&str] = &[
    "AuthFailure",
    "ExpiredToken",
    "InvalidClientTokenId",
    "RequestExpired",
    "SignatureDoesNotMatch",
];
/// An error message is cut at these phrases. The rest is of no use in a log, and can repeat the session token.
const CUT_AT: &[&str] = &["Encoded authorization failure message", "The Canonical String"];

pub(super) const FREE_PLAN_REMEDY: &str = "use a type that AWS's Free plan allows, such as m7i-flex.large, or upgrade the account to a paid plan";

impl Failure {
    /// Builds a failure from an AWS error reply. Any `Client.` or `Server.` prefix is removed from the stored code.
    pub(super) fn of_aws(action: &str, status: u16, code: Name, message: &str) -> Self {
        let end = CUT_AT.iter().filter_map(|mark| message.find(mark)).min();
        let message = &message[..end.unwrap_or(message.len())];
        let bare = code.trim_start_matches("Client.").trim_start_matches("Server.");
        // Another of the pool's types may be one that the plan allows.
        let (kind, remedy) = match message.contains("not eligible for Free Tier") {
            true => (ErrorKind::NoCapacity, format!("; {FREE_PLAN_REMEDY}")),
            false => (kind(status, bare), remedy(bare).into()),
        };
        let error = kind.error(format!("{action} failed: {code}: {message}{remedy}"));
        Self { code: bare.into(), error }
    }

    /// Whether AWS itself throttled the call. A slow source of credentials also gives `Throttled`, but with no code.
    pub(super) fn is_throttling(&self) -> bool {
        self.error.kind == ErrorKind::Throttled && !self.code.is_empty()
    }

    /// Whether AWS accepted the credentials, and refused the request.
    pub(super) fn is_refusal(&self) -> bool {
        self.error.kind == ErrorKind::Invalid && !self.code.is_empty() && !self.blames_credentials()
    }

    /// Whether the IAM policy does not allow the call.
    pub(super) fn is_denial(&self) -> bool {
        self.code == "UnauthorizedOperation" || self.code.starts_with("AccessDenied")
    }

    /// Whether AWS rejected the credentials. The code must match exactly, because codes that begin with `AuthFailure.`
    /// are about the request.
    pub(super) fn blames_credentials(&self) -> bool {
        self.error.kind == ErrorKind::Invalid && BAD_CREDENTIALS.contains(&self.code.as_str())
    }

    /// Whether an id that was asked about is unknown or malformed.
    pub(super) fn blames_instance_id(&self) -> bool {
        self.code.starts_with("InvalidInstanceID.")
    }

    pub(super) fn mentions(&self, id: &str) -> bool {
        self.error.message.split(|c: char| !c.is_alphanumeric() && c != '-').any(|word| word == id)
    }
}

/// Classifies an AWS error. The code counts before the status, because capacity errors come as HTTP 500
/// and throttling as 503.
fn kind(status: u16, code: &str) -> ErrorKind {
    if status == 408 || UNSETTLED.iter().any(|start| code.starts_with(start)) {
        ErrorKind::Unknown
    } else if status == 429 || code.contains("Throttl") || THROTTLED.contains(&code) {
        ErrorKind::Throttled
    } else if lacks_capacity(code) {
        ErrorKind::NoCapacity
    } else if (400..500).contains(&status) {
        ErrorKind::Invalid
    } else {
        ErrorKind::Unknown
    }
}

/// Whether a code means a lack of capacity. Quota errors count, because quotas are per family or zone and
/// free up with time.
fn lacks_capacity(code: &str) -> bool {
    let is_limit = code.contains("LimitExceeded")
        || code.contains("QuotaExceeded")
        || (code.starts_with("Max") && code.ends_with("Exceeded"));
    (is_limit && !REQUEST_LIMITS.iter().any(|start| code.starts_with(start)))
        || (code.starts_with("Insufficient") && code.contains("Capacity"))
        || NO_CAPACITY.contains(&code)
}

fn remedy(code: &str) -> &'static str {
    match code {
        "UnauthorizedOperation" | "AccessDenied" | "AccessDeniedException" | "SsmAccessDenied" => {
            "; add that action to the IAM policy, which the manual's page on ec2 gives"
        }
        "VcpuLimitExceeded" | "MaxSpotInstanceCountExceeded" => {
            "; ask for more vCPUs of this family in the console, under Service Quotas"
        }
        _ if code.starts_with("InvalidAMIID") => "; set image to an AMI of this region",
        _ if BAD_CREDENTIALS.contains(&code) => {
            "; the credentials have expired or are wrong, so run `aws login`, or use new keys"
        }
        _ => "",
    }
}
