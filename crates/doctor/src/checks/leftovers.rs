//! Finds leftover VMs: those that carry a fleet's tags or labels, but that no daemon seems to be managing.

use std::collections::BTreeMap;

use fleetfit_core::Name;
use fleetfit_provider::Listed;
use fleetfit_provider::exam::{Answer, Examine, Finding};
use fleetfit_store::SledStore;

use super::Patient;

const MOST_NAMED: usize = 10;

struct Leftover {
    provider_id: Name,
    /// The cloud's name for the VM's type. Empty if it is not known.
    instance_type: Name,
    hours: Option<f64>,
}

/// Leftover VMs, grouped by their fleet's id and by whether they come from a trial.
type Groups = BTreeMap<(Name, bool), Vec<Leftover>>;

impl Patient<'_> {
    pub(super) async fn leftovers(&self, cloud: Option<&dyn Examine>) {
        let groups = match self.ask(self.unattended(cloud)).await {
            Ok(groups) => groups,
            Err(finding) => return self.say("leftovers", [finding]),
        };
        let mut problems = Vec::new();
        for ((fleet_id, is_from_trial), mut vms) in groups {
            vms.retain(|it| self.checks.told.borrow_mut().insert(it.provider_id.clone()));
            if vms.is_empty() {
                continue;
            }
            let ids = Vec::from_iter(vms.iter().take(MOST_NAMED).map(|it| it.provider_id.as_str()))
                .join(", ");
            let more = if vms.len() > MOST_NAMED { " and more" } else { "" };
            let whose = if is_from_trial {
                "`fleetfit doctor --launch`".into()
            } else {
                format!("the fleet {fleet_id}")
            };
            let detail = format!(
                "{whose} has {} VM(s), {}: {ids}{more}",
                vms.len(),
                self.cost_of(&vms).await
            );
            let stop = "start its daemon and run `fleetfit shutdown POOL --force --wait`, or delete them yourself";
            problems.push(match fleet_id == self.scope.fleet_id {
                _ if is_from_trial => Finding::failed(
                    detail,
                    "unless someone is running that just now, delete them yourself",
                ),
                true if self.checks.config.etcd.is_some() => Finding::cannot_tell(detail)
                    .with_remedy("`fleetfit status` shows whether a replica is looking after them"),
                true => Finding::failed(format!("no daemon is running here, and {detail}"), stop),
                false => Finding::failed(
                    detail,
                    format!("{stop}; if its daemon is running, give --known-fleet {fleet_id}"),
                ),
            });
        }
        let whose =
            if cloud.is_some() { "no fleet has left a VM" } else { "this pool has left no VM" };
        self.say_all("leftovers", problems, format!("{whose} behind here"));
    }

    async fn unattended(&self, cloud: Option<&dyn Examine>) -> Answer<Groups> {
        let is_attended = |fleet_id: &Name| {
            self.checks.known_fleets.iter().any(|it| it == fleet_id)
                || *fleet_id == self.scope.fleet_id
                    && SledStore::is_open(&self.checks.config.data_dir)
        };
        let mut groups = Groups::new();
        if let Some(cloud) = cloud {
            for vm in cloud.all_vms().await? {
                let is_from_trial = vm.scope.pool.starts_with(crate::trial::POOL_PREFIX);
                let hours = vm
                    .created
                    .map(|at| jiff::Timestamp::now().duration_since(at).as_secs_f64() / 3600.0);
                if is_from_trial || !is_attended(&vm.scope.fleet_id) {
                    let leftover = Leftover {
                        provider_id: vm.provider_id,
                        instance_type: vm.instance_type,
                        hours,
                    };
                    groups.entry((vm.scope.fleet_id, is_from_trial)).or_default().push(leftover);
                }
            }
        } else if !is_attended(&self.scope.fleet_id) {
            let vms = self.provider.list(&self.scope).await?.into_iter();
            let vms = vms.map(|it| Leftover {
                provider_id: it.provider_id,
                instance_type: Name::default(),
                hours: None,
            });
            groups.insert((self.scope.fleet_id.clone(), false), vms.collect());
        }
        Ok(groups)
    }

    /// Describes what these VMs cost, using the cloud's on-demand prices, or else the configured prices.
    async fn cost_of(&self, vms: &[Leftover]) -> String {
        let is_wanted = |listed: &Listed| vms.iter().any(|it| it.instance_type == listed.name);
        let catalog = self
            .ask(async { Ok(self.provider.catalog(&is_wanted).await?) })
            .await
            .unwrap_or_default();
        let price = |vm: &Leftover| {
            let mut own =
                self.pool.spec.vm_types.iter().filter(|it| {
                    *it.instance_type.as_ref().unwrap_or(&it.name) == vm.instance_type
                });
            let listed =
                catalog.types.iter().find(|it| it.name == vm.instance_type).and_then(|it| it.price);
            listed.or(own.next().map(|it| it.price)).map(|it| it.as_f64()).filter(|it| *it > 0.0)
        };
        let priced = Vec::from_iter(
            vms.iter().filter_map(|vm| Some((price(vm)?, vm.hours.unwrap_or(0.0).max(0.0)))),
        );
        let (hourly, so_far) = priced
            .iter()
            .fold((0.0, 0.0), |sum, (price, hours)| (sum.0 + price, sum.1 + price * hours));
        let about = if priced.len() < vms.len() { "at least" } else { "about" };
        match priced.len() {
            0 => "whose price is not known".into(),
            _ => format!(
                "which cost {about} {} an hour, and {so_far:.2} so far",
                format!("{hourly:.3} {}", catalog.currency).trim_end()
            ),
        }
    }
}
