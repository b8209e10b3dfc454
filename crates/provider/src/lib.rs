//! The clouds that fleetfit rents VMs from.
//!
//! A provider makes three calls and decides nothing. It need not retry, pace itself or time out:
//! the reconciler does those, and may drop a call's future at any point.

pub mod command;
pub mod ec2;
pub mod mock;
pub mod qemu;
mod tuning;

use std::sync::Arc;

use fleetfit_core::{Name, VmId, VmType};
use serde::{Deserialize, Serialize};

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
}

/// Whose VMs these are. Several fleets and pools can share one account.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    pub fleet_id: Name,
    pub pool: Name,
}

#[derive(Clone, Debug)]
pub struct LaunchRequest {
    pub scope: Scope,
    pub vm_id: VmId,
    pub vm_type: Arc<VmType>,
    /// One of [`Provider::zones`], or empty if there are none.
    pub zone: Name,
    /// Names this attempt, and no other ever. At most 64 ASCII characters.
    pub token: String,
}

/// A VM as its provider shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
pub enum InstanceState {
    Starting,
    Running,
    /// It will never run jobs again. Listing a VM this way reports those on it as lost.
    Stopping,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The message reaches callers, watchers and logs, so it must hold no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
}

/// What the caller should do next. All but `Unknown` promise that the call had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
        let message = message.to_string();
        let plain = message.trim().chars().map(|c| if c.is_control() { ' ' } else { c });
        Error { kind: self, message: plain.take(1000).collect() }
    }
}
