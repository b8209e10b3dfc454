//! The clouds that fleetfit rents VMs from.
//!
//! A provider makes three calls and decides nothing. It need not retry, pace itself or time out:
//! the reconciler does those, and may drop a call's future at any point. Every other method has a
//! default, and lets the reconciler learn sooner or more surely what those three would show.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use fleetfit_provider::{LaunchRequest, Provider, Scope, mock::Mock};
//!
//! let (cloud, scope) = (Mock::new(Default::default()), Scope { fleet_id: "ff-1".into(), pool: "a".into() });
//! let (vm_id, vm_type) = ("vm-1-0000abcd".parse()?, Default::default());
//! let request = LaunchRequest { scope: scope.clone(), vm_id, vm_type, zone: "".into(), token: "1".into() };
//! let vm = cloud.launch(&request).await?;
//! assert_eq!(cloud.list(&scope).await?.len(), 1);
//! cloud.terminate(&scope, &vm.vm_id, &vm.provider_id).await?;
//! # Ok(()) }
//! ```

#[doc(hidden)]
pub mod bucket_keys;
mod catalog;
mod cloud;
mod cloud_init;
pub mod command;
pub mod ec2;
#[doc(hidden)]
pub mod exam;
mod fingerprint;
pub mod gce;
pub mod hetzner;
pub mod local;
pub mod mock;
mod probe;
pub mod qemu;
mod ssh;
mod tuning;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, Price, Timestamp, Vm, VmId, VmType};
use serde::{Deserialize, Serialize};

pub use catalog::{Catalog, Listed, Wanted};
pub use cloud::{AddressKind, Size, TypeSettings, UserData};
pub use fingerprint::fingerprint;
#[doc(hidden)]
pub use ssh::address::split as split_address;
pub use ssh::{Grant, Ssh};
pub use tuning::Tuning;

#[async_trait::async_trait]
pub trait Provider: Send + Sync + 'static {
    /// Starts a VM, marked with its scope and id in the same step, so that `list` finds it even if
    /// this reply is lost.
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance>;

    /// Every VM of the scope that is not yet gone, and no other. A listing that cannot be completed
    /// is an error, never a shorter list.
    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>>;

    /// Asks for a VM to be destroyed. Succeeds if it is already gone.
    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()>;

    /// Checks, as far as it can without starting anything, that VMs of these types could be run.
    async fn check(&self, scope: &Scope, _vm_types: &[Arc<VmType>]) -> Result<()> {
        self.list(scope).await.map(drop)
    }

    /// The places where a VM can be launched, in order of preference. Empty if there is no choice.
    fn zones(&self) -> Vec<Name> {
        Vec::new()
    }

    /// Whether a launch that repeats a token is sure to return the first VM, and not make another.
    fn is_idempotent(&self) -> bool {
        false
    }

    /// Asks about one VM by its id. It is called for a VM that a listing lacks or shows stopping,
    /// and for VMs that are starting or stopping while listings fail.
    async fn find(&self, _scope: &Scope, _vm_id: &str, _provider_id: &str) -> Result<Sighting> {
        Ok(Sighting::CannotAsk)
    }

    /// Whether [`Provider::find`] would work just now. While listings fail, VMs are launched only if so.
    async fn can_find(&self) -> bool {
        false
    }

    /// False while the cloud denies these credentials the right to terminate, as opposed to
    /// protecting one VM. No VM is launched meanwhile.
    fn may_terminate(&self) -> bool {
        true
    }

    /// What the cloud has announced about these VMs, all of which are ready.
    async fn notices(&self, _scope: &Scope, _vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        Ok(Vec::new())
    }

    /// The account that calls go to, or `None` if the cloud has no such thing. It is called until it
    /// succeeds, and before any other call. `expected` is the account in which the pool has VMs, if
    /// it has any: credentials of another must be refused, now and from then on.
    async fn identify(&self, _expected: Option<&Name>) -> Result<Option<Name>> {
        Ok(None)
    }

    /// A [`fingerprint`] of the settings that shape a VM, such as its image. It is stored with each
    /// VM, so it must stay the same from one release to the next.
    fn launch_settings(&self) -> u64 {
        0
    }

    /// The access that its launches carry, as [`Ssh::user_data`]. The daemon grants logins with it.
    fn ssh(&self) -> Option<Arc<Ssh>> {
        None
    }

    /// `Some` if its VMs are folders on this machine, in which the daemon can start programs itself.
    fn local(&self) -> Option<local::Local> {
        None
    }

    /// A [`fingerprint`] of credentials that it read when it was made. A reload replaces it if they differ.
    fn credentials(&self) -> u64 {
        0
    }

    /// The least pause before the next listing, where the cloud rations requests.
    fn pause_between_listings(&self) -> Duration {
        Duration::ZERO
    }

    /// The `wanted` ones of the VM types that the cloud offers, with its own sizes and prices.
    async fn catalog(&self, _wanted: Wanted<'_>) -> Result<Catalog> {
        Err(ErrorKind::Invalid.error("this provider has no list of VM types"))
    }

    /// What these spot types cost just now, by name, as far as the cloud says. It is called only if
    /// [`Tuning::spot_price_interval`] is set.
    async fn spot_prices(&self, _vm_types: &[Arc<VmType>]) -> Result<BTreeMap<Name, Price>> {
        Ok(BTreeMap::new())
    }

    /// The address at which the public reaches a ready VM, even if its own `address` is a private one.
    /// `None` if it has no such address.
    async fn public_address(&self, _scope: &Scope, vm: &Vm) -> Result<Option<Name>> {
        Ok(Some(vm.address.clone()))
    }

    /// Says so if the credentials of its last call will expire, and nothing will renew them.
    #[doc(hidden)]
    fn expiry(&self) -> Option<exam::Finding> {
        None
    }

    /// `Some` if it can answer more questions than [`Provider::check`] asks.
    #[doc(hidden)]
    fn examiner(&self) -> Option<&dyn exam::Examine> {
        None
    }

    /// What a VM has written to its serial console. `None` if the cloud keeps no such log.
    #[doc(hidden)]
    async fn console(&self, _provider_id: &str) -> Result<Option<String>> {
        Ok(None)
    }

    /// Connects to a VM's TCP port. The error says why that failed.
    async fn probe(&self, address: &str, port: u16) -> Result<(), String> {
        probe::connect(address, port).await
    }
}

/// Whose VMs these are. Several fleets and pools can share one account.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Scope {
    pub fleet_id: Name,
    pub pool: Name,
}

#[derive(Clone, Debug)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct LaunchRequest {
    pub scope: Scope,
    pub vm_id: VmId,
    pub vm_type: Arc<VmType>,
    /// One of [`Provider::zones`], or empty if there are none.
    pub zone: Name,
    /// Names this attempt, and no other ever. At most 64 ASCII characters.
    pub token: String,
}

impl LaunchRequest {
    /// For measuring user data.
    fn sample() -> Self {
        let (fleet_id, pool, vm_type, zone, token) = Default::default();
        Self { scope: Scope { fleet_id, pool }, vm_id: VmId::NONE, vm_type, zone, token }
    }
}

/// A VM as its provider shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Instance {
    /// As it was given to `launch`.
    pub vm_id: Name,
    pub provider_id: Name,
    pub state: InstanceState,
    /// A host, or a host and port. Empty until it is known.
    pub address: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum InstanceState {
    Starting,
    Running,
    /// It will never run jobs again. Listing a VM this way reports those on it as lost.
    Stopping,
}

/// The answer to a question about one VM.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sighting {
    /// It exists. The text says why it is stopping, and is otherwise empty.
    Present(Instance, Name),
    /// It is gone for good. The text says why, if the cloud does.
    Gone(Name),
    /// The cloud does not know the id: the VM is long gone, or too new.
    Absent,
    /// The provider has only listings.
    CannotAsk,
}

/// A warning that a VM is unfit for new jobs, such as a spot interruption or a failed status check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    pub provider_id: Name,
    pub reason: Name,
    /// When the cloud will take the VM away. `None` if it has not said.
    pub deadline: Option<Timestamp>,
}

impl Notice {
    /// The reason is bounded and put on one line, as an error's message is.
    pub fn new(provider_id: Name, reason: &str, deadline: Option<Timestamp>) -> Self {
        Self { provider_id, reason: one_line(reason).into(), deadline }
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The message reaches callers, watchers and logs, so it must hold no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
}

/// What the caller should do next. All but `Unknown` promise that the call had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum ErrorKind {
    /// Try another zone or type.
    NoCapacity,
    /// Slow down, and try again.
    Throttled,
    /// Trying again will not help until someone fixes the settings or the account.
    Invalid,
    /// The call may have taken effect. Look before trying again.
    Unknown,
}

impl ErrorKind {
    /// The message is cut to a bounded length and put on one line, since it is stored and shown.
    pub fn error(self, message: impl std::fmt::Display) -> Error {
        Error { kind: self, message: one_line(&message.to_string()) }
    }
}

/// For a VM whose public address was asked for, and that its cloud does not show just now.
fn not_shown(vm: &Vm) -> Error {
    ErrorKind::Unknown.error(format!("the provider does not show {} just now", vm.id))
}

fn one_line(text: &str) -> String {
    text.trim().chars().map(|c| if c.is_control() { ' ' } else { c }).take(1000).collect()
}
