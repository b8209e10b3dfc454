//! Google's price list. It has a rate for each core, GiB and GPU, and identifies them only by prose descriptions.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Price};
use serde::Deserialize;
use serde_json::Value;

use super::Gce;
use super::client::{BILLING, Page};
use super::settings::region_of;
use crate::{Listed, Result};

const COMPUTE_SKUS: &str = "services/6F81-5844-456A/skus";
/// Words in a description that do not help to identify the machine family or GPU model, and are dropped.
const FILLERS: [&str; 6] = ["instance", "predefined", "amd", "arm", "nvidia", "tesla"];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Skus {
    #[serde(default)]
    skus: Vec<Sku>,
    next_page_token: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Sku {
    description: String,
    category: Value,
    service_regions: Vec<Name>,
    pricing_info: Vec<Value>,
}

impl Page for Skus {
    fn next_token(&self) -> Option<&str> {
        self.next_page_token.as_deref()
    }
}

/// Rates in dollars an hour, keyed by region, then by whether the rate is for spot and by what is sold, such as
/// `n2 core` or `t4 gpu`. A rate is `None` where the list gives two different values for it.
#[derive(Default)]
pub(super) struct Rates(BTreeMap<Name, BTreeMap<(bool, String), Option<f64>>>);

impl Gce {
    pub(super) async fn rates(&self) -> Result<Rates> {
        let regions = self.settings.zones.iter().map(|zone| region_of(zone).into());
        let mut rates = Rates(regions.map(|region| (region, BTreeMap::new())).collect());
        let take = |page: Skus| {
            page.skus.iter().for_each(|sku| _ = rates.add(sku));
            Ok(())
        };
        self.client.pages(BILLING, COMPUTE_SKUS, &[("currencyCode", "USD")], take).await?;
        Ok(rates)
    }
}

impl Rates {
    fn add(&mut self, sku: &Sku) -> Option<()> {
        let is_spot = match sku.category["usageType"].as_str()? {
            "OnDemand" => false,
            "Preemptible" => true,
            _ => return None,
        };
        let description = sku.description.to_lowercase();
        let (sold, _) = description.split_once(" running in ")?;
        let sold = sold
            .trim_start_matches("spot preemptible ")
            .trim_end_matches(" attached to spot preemptible vms");
        let sold = without_fillers(sold).replace("compute optimized", "c2");
        let money = &sku.pricing_info.last()?["pricingExpression"]["tieredRates"]
            .as_array()?
            .last()?["unitPrice"];
        let units: f64 = money["units"].as_str().unwrap_or("0").parse().ok()?;
        let rate = Some(units + money["nanos"].as_f64().unwrap_or(0.0) / 1e9)
            .filter(|rate| *rate > 0.0)?;
        for (_, rates) in
            self.0.iter_mut().filter(|(region, _)| sku.service_regions.contains(region))
        {
            rates
                .entry((is_spot, sold.clone()))
                .or_insert(Some(rate))
                .take_if(|known| *known != rate);
        }
        Some(())
    }

    /// The machine's price in the most expensive of the pool's regions. A region counts only if it has a rate for each
    /// of the machine's parts, and the result is `None` if no region does.
    pub(super) fn price(&self, machine: &Listed, is_spot: bool) -> Option<Price> {
        let family = machine.name.split('-').next()?;
        let gpu = without_fillers(&machine.gpu_model.replace('-', " "));
        let parts = [
            ("cpu", format!("{family} core"), 1),
            ("memory", format!("{family} ram"), 1 << 30),
            ("gpu", format!("{gpu} gpu"), 1),
        ];
        let in_region = |rates: &BTreeMap<_, Option<f64>>| {
            let cost = |(resource, sold, unit): &(&str, String, u32)| match machine
                .capacity
                .get(&(*resource).into())
                .millis()
            {
                0 => Some(0.0),
                millis => Some(
                    (*rates.get(&(is_spot, sold.clone()))?)? * millis as f64
                        / 1000.0
                        / f64::from(*unit),
                ),
            };
            Price::per_hour((parts.iter().map(cost).sum::<Option<f64>>()? * 1e6).round() / 1e6)
        };
        self.0.values().filter_map(in_region).max()
    }
}

fn without_fillers(text: &str) -> String {
    text.split(' ').filter(|word| !FILLERS.contains(word)).collect::<Vec<_>>().join(" ")
}
