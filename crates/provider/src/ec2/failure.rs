//! What AWS's error codes promise about a call's effect.

use fleetfit_core::Name;

use crate::ErrorKind;
pub(super) use crate::cloud::Failure;

/// Another zone or type may do, as with the codes that `lacks_capacity` knows by their form.
const NO_CAPACITY: &[&str] = &[
    "InsufficientFreeAddressesInSubnet",
    "ReservationCapacityExceeded",
    "SpotMaxPriceTooLow",
    "UnfulfillableCapacity",
    // The type is not offered in this zone.
    "Unsupported",
];
/// How the codes begin that look like quotas, but limit what one request may hold.
const REQUEST_LIMITS: &[&str] =
    &["AttachmentLimit", "FilterLimit", "PrivateIpAddressLimit", "SecurityGroupsPer", "TagLimit"];
/// Besides every code that speaks of throttling.
const THROTTLED: &[&str] = &[
    "BandwidthLimitExceeded",
    "LimitExceededException",
    "RequestLimitExceeded",
    "RequestResourceCountExceeded",
    "SlowDown",
    "TooManyRequestsException",
];
/// How the codes begin that promise nothing, even with a 4xx status.
const UNSETTLED: &[&str] = &[
    // The token did make an instance, or may be making one.
    "Idempotent",
    "PriorRequestNotComplete",
    // The request was given up part way.
    "Internal",
    "RequestTimeout",
];
/// Other credentials may be accepted.
const BAD_CREDENTIALS: &[&str] = &[
    "AuthFailure",
    "ExpiredToken",
    "InvalidClientTokenId",
    "RequestExpired",
    "SignatureDoesNotMatch",
];
/// What follows these is of no use in a log line, and can repeat the session token.
const CUT_AT: &[&str] = &["Encoded authorization failure message", "The Canonical String"];

pub(super) const FREE_PLAN_REMEDY: &str = "use a type that AWS's Free plan allows, such as m7i-flex.large, or upgrade the account to a paid plan";

impl Failure {
    /// Its code loses any `Client.` or `Server.` before it.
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

    /// By AWS itself, and not a source of credentials that is slow.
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

    /// Only a whole code counts: those that begin `AuthFailure.` are about what was asked for.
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

/// Capacity errors come as HTTP 500 and throttling as 503, so the code is looked at first.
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

/// Quotas count, as they are per family or zone and free up with time.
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
