//! Google's quotas, of the project and of each region.

use std::collections::BTreeSet;

use serde_json::Value;

use super::Gce;
use super::settings::region_of;
use crate::exam::Finding;
use crate::{Listed, Result};

/// What one VM takes of one quota.
struct Need {
    metric: String,
    each: u64,
    /// The spot quota. A spot VM draws on it if it is large enough for one VM, and otherwise on `metric`.
    spot_metric: Option<String>,
}

impl Gce {
    /// Returns a failed finding if a quota rules out `count` such machines, even when they are spread
    /// over the pool's regions.
    pub(super) async fn short_quota(
        &self,
        machine: &Listed,
        is_spot: bool,
        count: u64,
    ) -> Result<Option<Finding>> {
        let [cpus, gpus] =
            ["cpu", "gpu"].map(|name| machine.capacity.get(&name.into()).millis() / 1000);
        let cores = match machine.name.split('-').next().unwrap_or_default() {
            "e2" | "n1" => "CPUS".into(),
            family => format!("{}_CPUS", family.to_uppercase()),
        };
        let model = format!(
            "{}_GPUS",
            machine.gpu_model.replace("tesla-", "").replace('-', "_").to_uppercase()
        );
        let is_ssd =
            matches!(self.settings.boot_disk_type.as_deref(), Some("pd-balanced" | "pd-ssd"));
        let ssd = self.settings.boot_disk_size.filter(|_| is_ssd).map_or(0, |it| it.gib());
        let need = |metric: &str, each| Need { metric: metric.into(), each, spot_metric: None };
        let in_region = [
            Need { spot_metric: is_spot.then(|| "PREEMPTIBLE_CPUS".into()), ..need(&cores, cpus) },
            Need {
                spot_metric: is_spot.then(|| format!("PREEMPTIBLE_{model}")),
                ..need(&model, gpus)
            },
            need("INSTANCES", 1),
            need("IN_USE_ADDRESSES", self.settings.has_public_addresses().into()),
            need("SSD_TOTAL_GB", ssd),
        ];
        let path = format!("projects/{}", self.settings.project);
        let (mut room, mut least) = (0u64, None);
        for region in BTreeSet::from_iter(self.settings.zones.iter().map(|zone| region_of(zone))) {
            let region =
                self.client.get(&format!("{path}/regions/{region}")).await?.unwrap_or_default();
            let (own, quota) = tightest(&region, &in_region);
            (room, least) = (room.saturating_add(own), least.or(Some(quota)));
        }
        let project = self.client.get(&path).await?.unwrap_or_default();
        let overall =
            tightest(&project, &[need("CPUS_ALL_REGIONS", cpus), need("GPUS_ALL_REGIONS", gpus)]);
        let (room, quota) = overall.min((room, least.unwrap_or_default()));
        let or_fewer = if room > 0 { ", or lower max_vms" } else { "" };
        Ok((room < count).then(|| {
            Finding::failed(
                format!("{quota}, which is too little for {count} VM(s) of {}", machine.name),
                format!("ask for more in the console, under IAM & Admin, Quotas{or_fewer}"),
            )
        }))
    }
}

/// How many VMs the quotas of a project or a region allow, and a description of the quota that sets that limit.
fn tightest(owner: &Value, needs: &[Need]) -> (u64, String) {
    let limit = |metric: &str| {
        let quota = owner["quotas"].as_array()?.iter().find(|it| it["metric"] == metric)?;
        quota["limit"].as_f64().filter(|limit| *limit >= 0.0).map(|limit| limit as u64)
    };
    let room = |need: &Need| {
        let own =
            need.spot_metric.as_ref().filter(|it| limit(it).is_some_and(|has| has >= need.each));
        let metric = own.unwrap_or(&need.metric);
        let (has, name) = (limit(metric)?, owner["name"].as_str().unwrap_or_default());
        Some((has.checked_div(need.each)?, format!("the quota {metric} of {name} is {has}")))
    };
    needs.iter().filter_map(room).min().unwrap_or((u64::MAX, String::new()))
}
