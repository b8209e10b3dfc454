//! Google's machine types, and the check of a pool against them.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Name, Price, Quoted, VmType};
use serde_json::Value;

use super::Gce;
use super::client::COMPUTE;
use super::settings::is_path;
use crate::cloud::instance_type;
use crate::{Catalog, ErrorKind, Listed, Result, Wanted};

/// Reads a machine type, with any `attached` GPUs. The flag says whether its price is simply the sum of the rates for
/// its cores, memory and GPUs.
fn listed(machine: &Value, attached: Option<(&str, u32)>) -> (Listed, bool) {
    let count = |value: &Value| value.as_u64().unwrap_or(0) as u32;
    let own = &machine["accelerators"][0];
    let (model, gpus) = attached.unwrap_or((
        own["guestAcceleratorType"].as_str().unwrap_or_default(),
        count(&own["guestAcceleratorCount"]),
    ));
    let [name, arch] =
        ["name", "architecture"].map(|key| machine[key].as_str().unwrap_or_default());
    // The older machine types do not state their architecture.
    let arch = if !arch.is_empty() {
        arch
    } else if name.starts_with("t2a-") {
        "arm"
    } else {
        "x86"
    };
    let listed =
        Listed::new(name, count(&machine["guestCpus"]), count(&machine["memoryMb"]), gpus, arch);
    let is_plain = machine["isSharedCpu"] != true
        && machine.get("bundledLocalSsds").is_none()
        && !name.contains("custom");
    (Listed { gpu_model: model.into(), ..listed }, is_plain)
}

impl Gce {
    pub(super) async fn machine_types(&self, wanted: Wanted<'_>) -> Result<Catalog> {
        let mut all = BTreeMap::new();
        for zone in &self.settings.zones {
            let take = |page: Value| {
                let items = page["items"].as_array().into_iter().flatten();
                let current = items.filter(|it| it.get("deprecated").is_none());
                let types = current.map(|it| listed(it, None)).filter(|(it, _)| wanted(it));
                all.extend(types.map(|it| (it.0.name.clone(), it)));
                Ok(())
            };
            let path = format!("projects/{}/zones/{zone}/machineTypes", self.settings.project);
            self.client.pages(COMPUTE, &path, &[], take).await?;
        }
        let (rates, note) = match self.rates().await {
            Ok(rates) => (rates, "Prices leave out disks, addresses, licences and discounts. Types with shared cores or local disks have none.".into()),
            Err(error) => (Default::default(), format!("There are no prices, which need the Cloud Billing API: {error}")),
        };
        let priced = |(machine, is_plain): (Listed, bool)| {
            let [price, spot_price] =
                [false, true].map(|is_spot| rates.price(&machine, is_spot).filter(|_| is_plain));
            Listed { price, spot_price, ..machine }
        };
        Ok(Catalog {
            types: all.into_values().map(priced).collect(),
            currency: "USD".into(),
            notes: vec![note],
            ..Catalog::default()
        })
    }

    pub(super) async fn prices_of(
        &self,
        vm_types: &[Arc<VmType>],
    ) -> Result<BTreeMap<Name, Price>> {
        let (rates, mut prices) = (self.rates().await?, BTreeMap::new());
        for vm_type in vm_types {
            if let Some((machine, true)) = self.machine_of(vm_type).await? {
                prices
                    .extend(rates.price(&machine, true).map(|price| (vm_type.name.clone(), price)));
            }
        }
        Ok(prices)
    }

    /// Looks up a VM type's machine type, and returns it as `listed` does. `None` if none of the pool's zones has it.
    async fn machine_of(&self, vm_type: &VmType) -> Result<Option<(Listed, bool)>> {
        let gpu_type =
            self.settings.types.get(&vm_type.name).and_then(|own| own.gpu_type.as_deref());
        let attached = gpu_type.map(|model| {
            (model, vm_type.capacity.get(&"gpu".into()).millis().div_ceil(1000) as u32)
        });
        let name = instance_type(vm_type);
        for zone in self.settings.zones.iter().filter(|_| is_path(name)) {
            let path =
                format!("projects/{}/zones/{zone}/machineTypes/{name}", self.settings.project);
            if let Some(machine) = self.client.get::<Value>(&path).await? {
                return Ok(Some(listed(&machine, attached)));
            }
        }
        Ok(None)
    }

    /// Returns a VM type's machine type. Fails if no zone has it, or if it lacks the GPUs that the VM type promises.
    pub(super) async fn offered(&self, vm_type: &VmType) -> Result<Listed> {
        let Some((machine, _)) = self.machine_of(vm_type).await? else {
            let (name, zones) = (Quoted(instance_type(vm_type)), self.settings.zones.join(" or "));
            return Err(ErrorKind::Invalid.error(format!(
                "there is no machine type {name} in {zones}; `fleetfit types` lists those that there are"
            )));
        };
        let lacks_gpus =
            vm_type.capacity.get(&"gpu".into()).millis() > 0 && machine.gpu_model.is_empty();
        if self.template_of(vm_type).await?.is_none() && lacks_gpus {
            return Err(ErrorKind::Invalid.error(format!(
                "{} has no GPU of its own; give the type a gpu_type, such as \"nvidia-tesla-t4\"",
                machine.name
            )));
        }
        Ok(machine)
    }

    pub(super) async fn rehearse(&self, vm_type: &VmType) -> Result<()> {
        let rehearse = async {
            let machine = self.offered(vm_type).await?;
            let misfit = self.image_of(vm_type).await?.and_then(|it| it.misfit(&machine.arch));
            if let Some(problem) = misfit.or(self.short_quota(&machine, vm_type.spot, 1).await?) {
                return Err(ErrorKind::Invalid.error(problem));
            }
            match self.boot.ssh() {
                Some(_) => self.check_os_login(vm_type).await,
                None => Ok(()),
            }
        };
        rehearse.await.map_err(|error| {
            error.kind.error(format!("VM type {}: {error}", Quoted(&vm_type.name)))
        })
    }
}
