//! Real VMs on this machine, each a QEMU process with a directory of its own.
//!
//! Nothing about a VM is kept in memory, so after a restart an ordinary listing finds the VMs again.

mod accel;
mod arguments;
mod launch;
mod machine;
mod monitor;
mod overlays;
mod probe;
mod process;
mod settings;
mod survey;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fleetfit_core::VmType;
use tokio::sync::OnceCell;

use crate::{ErrorKind, Instance, LaunchRequest, Provider, Result, Scope, Ssh};
use arguments::Size;
use machine::Machine;
pub use overlays::Overlays;
pub use settings::{Accel, Network, QemuSettings};

#[derive(Debug)]
pub struct Qemu {
    /// The settings, with their paths made absolute, because each QEMU runs in its own VM's directory.
    settings: QemuSettings,
    dir: PathBuf,
    /// Whether KVM can be used and, if not, why. This is tested when it is first needed.
    kvm: OnceCell<Result<(), String>>,
    ssh: Option<Arc<Ssh>>,
    overlays: Overlays,
}

impl Qemu {
    /// Creates a provider that keeps its VMs in `dir`. This touches no files: the first launch creates `dir`.
    pub fn new(settings: QemuSettings, dir: &Path) -> Result<Self> {
        if cfg!(not(target_os = "linux")) {
            return Err(ErrorKind::Invalid.error("the qemu provider needs a Linux host"));
        }
        settings.validate().map_err(|problem| ErrorKind::Invalid.error(problem))?;
        let unresolved = |cause| ErrorKind::Invalid.error(format!("cannot resolve paths: {cause}"));
        Ok(Self {
            settings: settings.absolute().map_err(unresolved)?,
            dir: std::path::absolute(dir).map_err(unresolved)?,
            kvm: OnceCell::new(),
            ssh: None,
            overlays: Overlays::default(),
        })
    }

    /// Adds SSH access, which each guest then gets on a seed disk for cloud-init.
    pub fn with_ssh(self, ssh: Option<Arc<Ssh>>) -> Self {
        Self { ssh, ..self }
    }

    pub fn with_overlays(self, overlays: Overlays) -> Self {
        Self { overlays, ..self }
    }
}

#[async_trait::async_trait]
impl Provider for Qemu {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        self.start(request).await
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        survey::list(&self.dir, scope).await.map_err(|cause| {
            ErrorKind::Unknown.error(format!("cannot list the VMs in {:?}: {cause}", self.dir))
        })
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        let Some(machine) = Machine::named(&self.dir, provider_id) else { return Ok(()) };
        let stop = async {
            match machine.blocking(Machine::record).await? {
                Some(own) if own.scope == *scope && own.vm_id == vm_id => machine.destroy().await,
                _ => Ok(()),
            }
        };
        let failed = |cause| format!("cannot stop the VM in {:?}: {cause}", machine.dir);
        stop.await.map_err(|cause| ErrorKind::Unknown.error(failed(cause)))
    }

    /// Unlike the default check, this does not list the VMs, because a listing removes the files of dead ones.
    async fn check(&self, _scope: &Scope, vm_types: &[Arc<VmType>]) -> Result<()> {
        for vm_type in vm_types {
            Size::of(vm_type)?;
        }
        let (settings, dir) = (self.settings.clone(), self.dir.clone());
        let files = blocking(move || {
            arguments::check_files(&settings)?;
            machine::check_writable(&dir)
        });
        files.await.map_err(|cause| ErrorKind::Invalid.error(cause))?;
        accel::check_binary(&self.settings.binary).await?;
        self.uses_kvm().await.map(drop)
    }

    fn ssh(&self) -> Option<Arc<Ssh>> {
        self.ssh.clone()
    }

    fn launch_settings(&self) -> u64 {
        Ssh::fingerprint(self.ssh.as_deref(), self.settings.fingerprint())
    }

    async fn console(&self, provider_id: &str) -> Result<Option<String>> {
        Ok(Machine::named(&self.dir, provider_id).map(|it| it.tail(machine::CONSOLE, 64 << 10)))
    }

    /// Always probes `guest_port`, whichever port is asked for, because no other port is forwarded.
    async fn probe(&self, address: &str, _port: u16) -> Result<(), String> {
        probe::at(&self.dir, address).await
    }
}

/// Runs file work on a blocking thread, away from those that serve callers. Once begun, the work is never cancelled.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// Turns a "not found" error into `None`. Missing files are normal, because a VM can be removed at any moment.
fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
