//! Checks that the pool's VM types are on offer, that quotas allow enough of them, and that their images would boot.

use fleetfit_config::ProviderConfig;
use fleetfit_core::{PoolSpec, VmType};
use fleetfit_provider::Listed;
use fleetfit_provider::exam::{Examine, Finding, Image};

use super::Patient;

impl Patient<'_> {
    pub(super) async fn quotas(&self, cloud: &dyn Examine) {
        let (spec, mut problems) = (&self.pool.spec, Vec::new());
        for vm_type in &spec.vm_types {
            problems.extend(
                self.ask(cloud.quota(vm_type, most_of(spec, vm_type).unwrap_or(1))).await.err(),
            );
        }
        let all_well = match spec.vm_types.iter().all(|it| most_of(spec, it).is_some()) {
            true => {
                "the quotas have room for all that the pool's limits allow, if nothing else uses them"
            }
            false => {
                "the quotas have room for a VM of each type; with no max_vms, they are the pool's only limit"
            }
        };
        self.say_all("quotas", problems, all_well.into());
    }

    pub(super) async fn types_and_images(&self, cloud: &dyn Examine) {
        let (types, mut problems, mut offered) = (&self.pool.spec.vm_types, Vec::new(), Vec::new());
        for vm_type in types {
            match self.ask(cloud.offer(&self.scope, vm_type)).await {
                Ok(listed) => {
                    problems.extend(misfit(vm_type, &listed));
                    offered.push((vm_type, listed));
                }
                Err(problem) => {
                    problems.push(problem);
                    offered.push((vm_type, Listed::default()));
                }
            }
        }
        if offered.iter().all(|(_, it)| it.is_sold_out) {
            let remedy = "add a type or a zone from `fleetfit types`";
            problems.push(Finding::failed("every type is sold out just now", remedy));
        }
        self.say_all(
            "types",
            problems,
            format!("all {} are on offer, and are as large as the settings say", types.len()),
        );

        let mut findings = Vec::new();
        for (vm_type, listed) in &offered {
            let image = self.ask(cloud.image(vm_type)).await;
            findings.push(image.map_or_else(
                |problem| problem,
                |it| it.misfit(&listed.arch).unwrap_or_else(|| self.boots(&it)),
            ));
        }
        if self.pool.ssh.is_some() {
            findings.extend(
                self.ask(async { Ok(cloud.logins(types).await) }).await.unwrap_or_else(Some),
            );
        }
        self.say("image", findings);
    }

    /// Checks that an image has cloud-init, if the pool needs that. The image is already known to suit its machine.
    fn boots(&self, Image { name, has_cloud_init, .. }: &Image) -> Finding {
        let powers_itself_off = self.pool.spec.launching.lifetime.is_some()
            && !matches!(self.pool.provider, ProviderConfig::Gce(_));
        let fits = format!("{name} suits its machine and its disk");
        match has_cloud_init {
            _ if self.pool.ssh.is_none() && !powers_itself_off => Finding::passed(fits),
            Some(true) => Finding::passed(format!("{fits}, and has cloud-init")),
            Some(false) => Finding::failed(
                format!("{name} has no cloud-init, by which fleetfit sets a VM up"),
                "set image to one that has it, such as Ubuntu",
            ),
            None => Finding::cannot_tell(format!("{fits}, but is not known to have cloud-init"))
                .with_remedy("`fleetfit doctor --launch` finds out"),
        }
    }
}

/// The most VMs of one type that the pool's limits allow. `None` if they allow any number.
fn most_of(spec: &PoolSpec, vm_type: &VmType) -> Option<u64> {
    let by_price = spec.max_price.and_then(|most| most.nanos().checked_div(vm_type.price.nanos()));
    spec.max_vms.into_iter().chain(by_price.map(|it| it as u64)).min()
}

/// Returns a failed finding if the settings promise more memory or GPUs than the machine has. CPUs are not checked:
/// jobs can share too few CPUs, but are killed if memory runs out.
fn misfit(vm_type: &VmType, listed: &Listed) -> Option<Finding> {
    ["memory", "gpu"].into_iter().find_map(|resource| {
        let [given, real] =
            [&vm_type.capacity, &listed.capacity].map(|it| it.get(&resource.into()));
        // Allow 2% extra, since settings often round memory. Skip an amount of zero, since a template can add GPUs.
        (real.millis() > 0 && given.millis() > real.millis() + real.millis() / 50).then(|| {
            Finding::failed(
                format!(
                    "the type {} has {resource} = {}, but {} has only {}",
                    vm_type.name,
                    given.readable(),
                    listed.name,
                    real.readable()
                ),
                "lower its capacity to that",
            )
        })
    })
}
