//! VMs on Google Compute Engine.

mod catalog;
mod client;
pub(crate) mod credentials;
mod exam;
mod image;
mod instances;
mod launch;
mod metadata;
mod prices;
mod quota;
mod settings;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Name, Price, Vm, VmType};
use parking_lot::Mutex;
use serde_json::Value;

use crate::cloud::{Boot, Denial};
use crate::cloud_init::Part;
use crate::exam::{Examine, Finding};
use crate::{
    Catalog, ErrorKind, Instance, LaunchRequest, Notice, Provider, Result, Scope, Sighting, Ssh,
    Wanted,
};
use client::Client;
pub use settings::GceSettings;

const USER_DATA_BYTES: usize = 256 << 10;

pub struct Gce {
    settings: GceSettings,
    client: Client,
    boot: Boot,
    /// A cache of instance templates' properties, by path.
    templates: Mutex<BTreeMap<String, Value>>,
    /// The notices found by the last listing.
    notices: Mutex<Vec<Notice>>,
    /// The instances that we have deleted and not yet seen gone, each with the name of its delete operation. When one
    /// of them vanishes, there is no need to ask Google why.
    deleted: Mutex<BTreeMap<Name, String>>,
    denial: Denial,
}

impl Gce {
    /// Creates a provider whose VMs get the SSH access in `ssh`, if any. This makes no call to Google, so a daemon can
    /// start while Google is unreachable.
    pub fn new(settings: GceSettings, ssh: Option<Arc<Ssh>>) -> Result<Self> {
        settings.validate().map_err(|problem| ErrorKind::Invalid.error(problem))?;
        let (text, file) = (settings.user_data.as_ref(), settings.user_data_file.as_deref());
        let mend = Part::boothook("fleetfit-host-key", include_str!("keep-host-key.sh"));
        let boot = Boot::new(text, file, None, (ssh, mend), USER_DATA_BYTES)?;
        let (templates, notices, deleted, denial) = Default::default();
        Ok(Self {
            client: Client::new(&settings),
            settings,
            boot,
            templates,
            notices,
            deleted,
            denial,
        })
    }
}

#[async_trait::async_trait]
impl Provider for Gce {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        self.insert(request).await
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        self.list_instances(scope).await.inspect(|listed| self.denial.review(listed))
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        self.delete_if_ours(scope, vm_id, provider_id).await
    }

    async fn check(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Result<()> {
        self.list(scope).await?;
        for vm_type in vm_types {
            self.rehearse(vm_type).await?;
        }
        Ok(())
    }

    fn zones(&self) -> Vec<Name> {
        self.settings.zones.clone()
    }

    fn is_idempotent(&self) -> bool {
        true
    }

    async fn find(&self, _scope: &Scope, vm_id: &str, provider_id: &str) -> Result<Sighting> {
        self.find_instance(vm_id, provider_id).await
    }

    async fn public_address(&self, _scope: &Scope, vm: &Vm) -> Result<Option<Name>> {
        self.public_address_of(vm).await
    }

    async fn can_find(&self) -> bool {
        for zone in &self.settings.zones {
            let path = self.path_of(&format!("{zone}/fleetfit-none")).unwrap_or_default();
            if self.client.get::<Value>(&path).await.is_ok() {
                return true;
            }
        }
        false
    }

    fn may_terminate(&self) -> bool {
        !self.denial.stands()
    }

    async fn notices(&self, _scope: &Scope, _vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        Ok(self.notices.lock().clone())
    }

    fn expiry(&self) -> Option<Finding> {
        self.client.expiry()
    }

    fn examiner(&self) -> Option<&dyn Examine> {
        Some(self)
    }

    async fn console(&self, provider_id: &str) -> Result<Option<String>> {
        let port =
            self.client.get::<Value>(&format!("{}/serialPort", self.path_of(provider_id)?)).await?;
        Ok(port.and_then(|port| port["contents"].as_str().map(Into::into)))
    }

    fn launch_settings(&self) -> u64 {
        self.launch_fingerprint()
    }

    fn ssh(&self) -> Option<Arc<Ssh>> {
        self.boot.ssh()
    }

    async fn catalog(&self, wanted: Wanted<'_>) -> Result<Catalog> {
        self.machine_types(wanted).await
    }

    async fn spot_prices(&self, vm_types: &[Arc<VmType>]) -> Result<BTreeMap<Name, Price>> {
        self.prices_of(vm_types).await
    }
}
