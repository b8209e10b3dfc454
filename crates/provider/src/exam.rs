//! The questions that `fleetfit doctor` asks of a cloud. None of them creates anything.
//!
//! This module is internal to fleetfit, and may change in any release.

use std::ops::RangeInclusive;
use std::sync::Arc;

use fleetfit_core::{Name, Protocol, VmType};
use serde::Serialize;

use crate::cloud::Failure;
use crate::{Error, ErrorKind, Listed, Scope};

/// Every IPv4 address.
pub const EVERYONE: &str = "0.0.0.0/0";

/// The answer to a question, or a finding that says why there is no answer.
pub type Answer<T> = Result<T, Finding>;

#[async_trait::async_trait]
pub trait Examine: Sync {
    /// Checks that the cloud's API can be reached, without using credentials.
    async fn contact(&self) -> Answer<Contact>;

    /// Says who the credentials belong to, as in "the service account a@b".
    async fn identity(&self) -> Answer<String>;

    /// Whether the credentials may launch, list and delete VMs of these types.
    async fn permissions(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Vec<Finding>;

    /// Checks that the quotas allow `count` VMs of this type. A quota that is too small gives a failed finding.
    async fn quota(&self, vm_type: &VmType, count: u64) -> Answer<()>;

    /// Checks that the pool could launch this type, and returns the cloud's description of it.
    async fn offer(&self, scope: &Scope, vm_type: &VmType) -> Answer<Listed>;

    async fn image(&self, vm_type: &VmType) -> Answer<Image>;

    /// Checks any cloud setting that could block fleetfit's SSH logins. `None` if the cloud has no such setting.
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
    /// What the user should do about it. Every failed finding has a remedy.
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
    /// The disk space that the image needs, in GiB.
    pub size: Option<u64>,
    /// The size in GiB of the disk that the image would be put on, and advice on how to get a larger one.
    pub disk: Option<(u64, &'static str)>,
    /// Whether the image has cloud-init. This is known only for stock images, and is `None` for others.
    pub has_cloud_init: Option<bool>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Firewall {
    /// The inbound rules, in order. The first rule that matches decides, and traffic that matches none is dropped.
    pub rules: Vec<Rule>,
    /// Whether callers and the daemon are given the VMs' public addresses.
    pub is_public: bool,
    /// Advice on how to add a rule. `{ports}` and `{protocol}` are placeholders for what the rule must allow.
    pub remedy: String,
}

/// A firewall rule for inbound traffic.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rule {
    pub allows: bool,
    /// The protocol that the rule applies to. `None` means all protocols.
    pub protocol: Option<Protocol>,
    pub ports: RangeInclusive<u16>,
    /// Where the traffic comes from: a range of addresses, or the name of something in the cloud, such as
    /// a security group.
    pub source: String,
}

/// A VM that carries the tags or labels of some fleet.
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

    /// Makes a failed finding from a message of the form "problem; remedy", which most errors have.
    pub fn of_problem(message: &str) -> Self {
        let (detail, remedy) = message
            .rsplit_once("; ")
            .unwrap_or((message, "mend that, and run `fleetfit doctor` again"));
        Self::failed(detail, remedy)
    }

    /// Makes a finding from the error of a call that a pool needs. The finding is a failure, unless the error may be
    /// temporary, in which case it is "cannot tell".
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

/// By default an error gives "cannot tell", because a question that could not be asked says nothing about the pool.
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
    /// Returns a failed finding if the image is for another architecture than `arch`, or is too large for its disk.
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
    /// Parses a rule as the clouds write it. `ports` is a port such as `22`, a range such as `7000-8000`, or empty for
    /// all ports. Returns `None` for a protocol that has no ports.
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

/// The end of the remedy for a login that will expire: the alternative to using other credentials.
pub(crate) const OR_A_LIFETIME: &str = "or bound the bill with the pool's max_vm_lifetime";
