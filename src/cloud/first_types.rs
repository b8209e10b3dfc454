//! The VM types that `init` begins with, and limits to suit them.

use fleetfit_provider::{Catalog, Listed};

use super::{Cloud, Place, catalog, type_table};
use crate::exit::Failure;
use crate::output::notice;

const MAX_VMS: u32 = 3;
/// A new account on AWS's Free plan may have a quota of only 5 vCPUs.
const MAX_VMS_ON_FREE_PLAN: u32 = 2;
const LIFETIME: &str = "# max_vm_lifetime = \"24h\"   # bounds the bill if the daemon is gone, but ends any job that outlasts it\n";

/// Returns two pieces of TOML: the pool's limits and billing, and its `vm_types` tables.
pub(super) async fn limits_and_types(
    cloud: Cloud,
    place: &Place,
) -> Result<(String, String), Failure> {
    let is_modest = |it: &Listed| {
        (2..=8).contains(&amount(it, "cpu"))
            && it.arch != "arm"
            && (it.is_free_tier || families(cloud).iter().any(|start| it.name.starts_with(start)))
    };
    let Catalog { types, currency, notes, is_free_tier_only, .. } =
        catalog(&place.pool(cloud)?, &is_modest).await?;
    let types = choose(cloud, types, is_free_tier_only);
    if types.is_empty() {
        return Err(Failure::invalid(
            "the cloud offers none of its usual small VM types there; try another region or zone",
        ));
    }
    let limit = match types.iter().filter_map(|it| it.price).max() {
        Some(highest) => format!(
            "max_price_per_hour = {:.2}   # {currency}",
            (200.0 * highest.as_f64()).ceil() / 100.0
        )
        .trim_end_matches(['#', ' '])
        .into(),
        None => {
            notes.iter().skip_while(|note| note.starts_with("Prices")).for_each(notice);
            String::from(
                "# The cloud gave no prices. Once the types have them, set max_price_per_hour too.",
            )
        }
    };
    let (billing, lifetime) = match cloud {
        Cloud::Hetzner => (
            "{ minimum = \"1h\", increment = \"1h\" }   # an empty VM is kept until its paid hour ends",
            "",
        ),
        _ => ("{ minimum = \"60s\", increment = \"1s\" }", LIFETIME),
    };
    let max_vms = if is_free_tier_only { MAX_VMS_ON_FREE_PLAN } else { MAX_VMS };
    let tables = Vec::from_iter(types.iter().map(|it| type_table("default", it, false))).join("\n");
    Ok((
        format!(
            "# Low limits, for a trial. A job that would pass one is refused.\nmax_vms = {max_vms}\n{limit}\n{lifetime}billing = {billing}\n"
        ),
        format!(
            "# `fleetfit types --toml` prints more. What is reserved is for the VM's own system.\n{tables}"
        ),
    ))
}

/// The name prefixes of the cloud's general-purpose VM families, in order of preference.
fn families(cloud: Cloud) -> &'static [&'static str] {
    match cloud {
        Cloud::Ec2 => &["m6i.", "m7i.", "m5."],
        Cloud::Gce => &["e2-standard-", "n2-standard-"],
        _ => &["cx", "cpx", "ccx"],
    }
}

/// Chooses up to three sizes of the most preferred family on offer. As fallbacks it adds a second family at Hetzner,
/// and the free-tier type with the most memory if there is one.
fn choose(cloud: Cloud, mut offered: Vec<Listed>, is_free_tier_only: bool) -> Vec<Listed> {
    if offered.iter().any(|it| !it.is_sold_out) {
        offered.retain(|it| !it.is_sold_out);
    }
    // A type without a price would count as free beside the types that have prices.
    if offered.iter().any(|it| it.price.is_some()) {
        offered.retain(|it| it.price.is_some());
    }
    offered.sort_by_key(|it| (amount(it, "cpu"), it.price));
    let sizes = |family: &&str| {
        let mut sizes = Vec::from_iter(offered.iter().filter(|it| it.name.starts_with(family)));
        sizes.dedup_by_key(|it| amount(it, "cpu"));
        sizes.truncate(3);
        Some(sizes).filter(|it| !it.is_empty() && !is_free_tier_only)
    };
    // At Hetzner, a whole family is often sold out in every location at once.
    let usual =
        families(cloud).iter().filter_map(sizes).take(if cloud == Cloud::Hetzner { 2 } else { 1 });
    // Not all credentials may ask whether their account is on the Free plan.
    let free = offered.iter().filter(|it| it.is_free_tier).max_by_key(|it| amount(it, "memory"));
    let mut chosen = Vec::from_iter(usual.flatten().cloned());
    chosen.extend(free.filter(|free| chosen.iter().all(|it| it.name != free.name)).cloned());
    chosen
}

fn amount(listed: &Listed, resource: &str) -> u64 {
    listed.capacity.get(&resource.into()).millis() / 1000
}
