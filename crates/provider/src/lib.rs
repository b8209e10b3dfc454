//! The clouds that fleetfit rents VMs from.
//!
//! A provider implements three calls (launch, list and terminate) and makes no decisions. It need not retry, pace
//! itself or time out: the reconciler does all of that, and may drop a call's future at any point. Every other method
//! has a default. Overriding one lets the reconciler learn sooner, or more surely, what the three calls would show.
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
    /// Starts a VM. The VM must be marked with its scope and id in the same step, so that `list` finds it
    /// even if this reply is lost.
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance>;

    /// Lists every VM of the scope that is not yet gone, and no other VM. A listing that cannot be completed must be an
    /// error, never a shorter list.
    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>>;

    /// Asks for a VM to be destroyed. Succeeds if it is already gone.
    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()>;

    /// Checks that VMs of these types could be run, as far as that is possible without starting one.
    async fn check(&self, scope: &Scope, _vm_types: &[Arc<VmType>]) -> Result<()> {
        self.list(scope).await.map(drop)
    }

    /// The zones in which a VM can be launched, in order of preference. Empty if there is no choice.
    fn zones(&self) -> Vec<Name> {
        Vec::new()
    }

    /// Whether a launch that repeats a token is sure to return the first VM instead of making a second.
    fn is_idempotent(&self) -> bool {
        false
    }

    /// Asks about one VM by its id. The reconciler calls this when a listing omits a VM or shows it as stopping. While
    /// listings fail, it also calls this for VMs that are starting or stopping.
    async fn find(&self, _scope: &Scope, _vm_id: &str, _provider_id: &str) -> Result<Sighting> {
        Ok(Sighting::CannotAsk)
    }

    /// Whether [`Provider::find`] would work at the moment. While listings fail, VMs are launched only if this is true.
    async fn can_find(&self) -> bool {
        false
    }

    /// False while the cloud denies these credentials the right to terminate VMs. A single protected VM does not count.
    /// No VM is launched while this is false, because it could not be stopped.
    fn may_terminate(&self) -> bool {
        true
    }

    /// Returns the warnings that the cloud has announced about these VMs. Only ready VMs are passed in.
    async fn notices(&self, _scope: &Scope, _vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        Ok(Vec::new())
    }

    /// Returns the account that calls go to, or `None` if the cloud has no accounts. This is called before any other
    /// call, and repeated until it succeeds.
    ///
    /// If the pool has VMs, `expected` is the account that they are in. The provider must then refuse the credentials
    /// of any other account, in this call and in all later ones.
    async fn identify(&self, _expected: Option<&Name>) -> Result<Option<Name>> {
        Ok(None)
    }

    /// A [`fingerprint`] of the settings that shape a VM, such as its image. The fingerprint is stored with each VM, so
    /// the same settings must give the same value in every release.
    fn launch_settings(&self) -> u64 {
        0
    }

    /// The SSH access that this provider gives its VMs through [`Ssh::user_data`]. The daemon uses it to grant logins.
    fn ssh(&self) -> Option<Arc<Ssh>> {
        None
    }

    /// `Some` if this provider's VMs are folders on this machine, in which the daemon can start programs itself.
    fn local(&self) -> Option<local::Local> {
        None
    }

    /// A [`fingerprint`] of any credentials that the provider read when it was created. A reload replaces the provider
    /// if the fingerprint has changed.
    fn credentials(&self) -> u64 {
        0
    }

    /// The shortest pause to leave before the next listing, for a cloud that rations requests.
    fn pause_between_listings(&self) -> Duration {
        Duration::ZERO
    }

    /// Lists the VM types that the cloud offers and `wanted` accepts, with the cloud's own sizes and prices.
    async fn catalog(&self, _wanted: Wanted<'_>) -> Result<Catalog> {
        Err(ErrorKind::Invalid.error("this provider has no list of VM types"))
    }

    /// The current prices of these spot types, by type name, for those that the cloud has a price for. This is called
    /// only if [`Tuning::spot_price_interval`] is set.
    async fn spot_prices(&self, _vm_types: &[Arc<VmType>]) -> Result<BTreeMap<Name, Price>> {
        Ok(BTreeMap::new())
    }

    /// The public address of a ready VM, even if the VM's `address` is private. `None` if the VM has no public address.
    async fn public_address(&self, _scope: &Scope, vm: &Vm) -> Result<Option<Name>> {
        Ok(Some(vm.address.clone()))
    }

    /// A warning for `fleetfit doctor` if the credentials used in the last call will expire and nothing
    /// will renew them.
    #[doc(hidden)]
    fn expiry(&self) -> Option<exam::Finding> {
        None
    }

    /// `Some` if the provider supports the detailed checks of `fleetfit doctor`, which go beyond [`Provider::check`].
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

/// The fleet and pool that a VM belongs to. Several fleets and pools can share one cloud account.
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
    /// Identifies this launch attempt. No other attempt ever has the same token. At most 64 ASCII characters.
    pub token: String,
}

impl LaunchRequest {
    /// A placeholder request, used to measure how large a VM's user data will be.
    fn sample() -> Self {
        let (fleet_id, pool, vm_type, zone, token) = Default::default();
        Self { scope: Scope { fleet_id, pool }, vm_id: VmId::NONE, vm_type, zone, token }
    }
}

/// A VM as its provider shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Instance {
    /// The VM id that was given to `launch`.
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
    /// The VM will never run jobs again. When a listing shows this state, the VM's jobs are reported as lost.
    Stopping,
}

/// What [`Provider::find`] learned about one VM.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sighting {
    /// The VM exists. If it is stopping, the text says why. Otherwise the text is empty.
    Present(Instance, Name),
    /// The VM is gone for good. The text is the cloud's reason, if it gave one.
    Gone(Name),
    /// The cloud does not know the id: the VM is long gone, or too new.
    Absent,
    /// The provider cannot ask about a single VM, and supports only listings.
    CannotAsk,
}

/// A warning that a VM is unfit for new jobs, such as a spot interruption or a failed status check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    pub provider_id: Name,
    pub reason: Name,
    /// When the cloud will take the VM away. `None` if the cloud has not said.
    pub deadline: Option<Timestamp>,
}

impl Notice {
    /// Creates a notice. The reason is cut to 1,000 characters and put on one line.
    pub fn new(provider_id: Name, reason: &str, deadline: Option<Timestamp>) -> Self {
        Self { provider_id, reason: one_line(reason).into(), deadline }
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed provider call. The message reaches callers, watchers and logs, so it must hold no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
}

/// What the caller should do after a failed call. Every kind except `Unknown` promises that the call had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum ErrorKind {
    /// Try another zone or type.
    NoCapacity,
    /// Slow down, and try again.
    Throttled,
    /// Trying again will not help until someone fixes the settings or the account.
    Invalid,
    /// The call may have taken effect. Check whether it did before trying again.
    Unknown,
}

impl ErrorKind {
    /// Creates an error of this kind. The message is stored and shown, so it is cut to 1,000 characters
    /// and put on one line.
    pub fn error(self, message: impl std::fmt::Display) -> Error {
        Error { kind: self, message: one_line(&message.to_string()) }
    }
}

/// The error for a VM whose public address was asked for, but which the cloud does not show at the moment.
fn not_shown(vm: &Vm) -> Error {
    ErrorKind::Unknown.error(format!("the provider does not show {} just now", vm.id))
}

fn one_line(text: &str) -> String {
    text.trim().chars().map(|c| if c.is_control() { ' ' } else { c }).take(1000).collect()
}
