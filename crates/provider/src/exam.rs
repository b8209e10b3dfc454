//! The questions that `fleetfit doctor` asks of a cloud. None of them creates anything.
//!
//! This is a part of fleetfit's insides, and may change in any release.

use std::ops::RangeInclusive;
use std::sync::Arc;

use fleetfit_core::{Name, Protocol, VmType};
use serde::Serialize;

use crate::cloud::Failure;
use crate::{Error, ErrorKind, Listed, Scope};

/// Every IPv4 address.
pub const EVERYONE: &str = "0.0.0.0/0";

/// A question that has no answer gives a finding that says why.
pub type Answer<T> = Result<T, Finding>;

#[async_trait::async_trait]
pub trait Examine: Sync {
    /// Reaches the cloud's API, with no credentials.
    async fn contact(&self) -> Answer<Contact>;

    /// Whose the credentials are, as in "the service account a@b".
    async fn identity(&self) -> Answer<String>;

    /// Whether the credentials may launch, list and delete VMs of these types.
    async fn permissions(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Vec<Finding>;

    /// A quota that is too small for `count` VMs of this type, as a failed finding.
    async fn quota(&self, vm_type: &VmType, count: u64) -> Answer<()>;

    /// The type as the cloud describes it, if the pool could launch it.
    async fn offer(&self, scope: &Scope, vm_type: &VmType) -> Answer<Listed>;

    async fn image(&self, vm_type: &VmType) -> Answer<Image>;

    /// Whatever else in the cloud decides whether fleetfit's logins work.
    async fn logins(&self, _vm_types: &[Arc<VmType>]) -> Option<Finding> {
        None
    }

    /// Whether VMs get the address that the settings ask for, and a route to it.
    async fn route(&self) -> Answer<String>;

    async fn firewall(&self) -> Answer<Firewall>;

    /// The VMs of every fleet that these credentials can see.
    async fn all_vms(&self) -> Answer<Vec<Marked>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    Passed,
    Failed,
    CannotTell,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    #[serde(rename = "result")]
    pub outcome: Outcome,
    pub detail: String,
    /// What to do. Every failed finding has one.
    pub remedy: Option<String>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Contact {
    pub host: String,
    /// The cloud's own time, if its reply had one.
    pub time: Option<jiff::Timestamp>,
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Image {
    pub name: String,
    /// `x86` or `arm`. Empty if the cloud does not say.
    pub arch: Name,
    /// The GiB that it needs.
    pub size: Option<u64>,
    /// The GiB of the disk that it would be put on, and how to get a larger one.
    pub disk: Option<(u64, &'static str)>,
    /// `None` unless it is a stock image, of which that is known.
    pub has_cloud_init: Option<bool>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Firewall {
    /// The first that applies decides. Traffic that none applies to is dropped.
    pub rules: Vec<Rule>,
    /// Whether callers and the daemon are given the VMs' public addresses.
    pub is_public: bool,
    /// How to add a rule. `{ports}` and `{protocol}` stand for what it must allow.
    pub remedy: String,
}

/// A rule for traffic that comes in.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rule {
    pub allows: bool,
    /// `None` is for all protocols.
    pub protocol: Option<Protocol>,
    pub ports: RangeInclusive<u16>,
    /// A range of addresses, or else the name of something within the cloud.
    pub source: String,
}

/// A VM that carries a fleet's marks.
#[derive(Debug)]
#[non_exhaustive]
pub struct Marked {
    pub scope: Scope,
    pub provider_id: Name,
    pub instance_type: Name,
    pub created: Option<jiff::Timestamp>,
}

impl Finding {
    pub fn passed(detail: impl ToString) -> Self {
        Self { outcome: Outcome::Passed, detail: detail.to_string(), remedy: None }
    }

    pub fn failed(detail: impl ToString, remedy: impl ToString) -> Self {
        Self { outcome: Outcome::Failed, ..Self::passed(detail) }.with_remedy(remedy)
    }

    pub fn cannot_tell(detail: impl ToString) -> Self {
        Self { outcome: Outcome::CannotTell, ..Self::passed(detail) }
    }

    pub fn with_remedy(self, remedy: impl ToString) -> Self {
        Self { remedy: Some(remedy.to_string()), ..self }
    }

    /// A failure, from a message that ends with its remedy after a semicolon, as most errors do.
    pub fn of_problem(message: &str) -> Self {
        let (detail, remedy) = message
            .rsplit_once("; ")
            .unwrap_or((message, "mend that, and run `fleetfit doctor` again"));
        Self::failed(detail, remedy)
    }

    /// For a call that a pool needs. It has failed, unless the cloud may answer differently next time.
    pub fn of_refusal(error: impl Into<Error>) -> Self {
        match error.into() {
            error if matches!(error.kind, ErrorKind::Unknown | ErrorKind::Throttled) => {
                error.into()
            }
            error => Self::of_problem(&error.message),
        }
    }
}

impl std::fmt::Display for Finding {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.detail)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; {remedy}"))
    }
}

/// A question that could not be asked says nothing of the pool.
impl From<Error> for Finding {
    fn from(error: Error) -> Self {
        Self::cannot_tell(error)
    }
}

impl From<Failure> for Finding {
    fn from(failure: Failure) -> Self {
        failure.error.into()
    }
}

impl Image {
    /// Why a machine of this architecture could not boot it.
    pub fn misfit(&self, arch: &str) -> Option<Finding> {
        let name = &self.name;
        if !self.arch.is_empty() && !arch.is_empty() && self.arch != arch {
            let detail = format!("{name} is not for {arch}");
            return Some(Finding::failed(detail, "give the type an image of its own"));
        }
        let (size, (disk, remedy)) =
            self.size.zip(self.disk).filter(|(size, (disk, _))| size > disk)?;
        Some(Finding::failed(
            format!("{name} needs a disk of {size}Gi, and would get {disk}Gi"),
            remedy,
        ))
    }
}

impl Rule {
    /// From the words that clouds use: `ports` is such as `22` or `7000-8000`, or empty for all. `None` for a
    /// protocol that has no ports.
    pub(crate) fn allowing(protocol: &str, ports: &str, source: &str) -> Option<Self> {
        let protocol = match protocol {
            "tcp" | "6" => Some(Protocol::Tcp),
            "udp" | "17" => Some(Protocol::Udp),
            "all" | "-1" => None,
            _ => return None,
        };
        let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
        let ports = first.parse().unwrap_or(0)..=last.parse().unwrap_or(u16::MAX);
        Some(Self { allows: true, protocol, ports, source: source.into() })
    }
}

/// What a pool can do about a login that will expire, besides using other credentials.
pub(crate) const OR_A_LIFETIME: &str = "or bound the bill with the pool's max_vm_lifetime";
