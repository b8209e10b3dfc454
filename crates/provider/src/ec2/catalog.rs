//! EC2's instance types, with their prices for Linux from the Price List and the spot market.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Price};
use roxmltree::Node;
use serde_json::{Value, json};

use super::reply::{self, child, items, next_token, required, text};
use super::{Ec2, MAX_PAGES, Query};
use crate::catalog::price;
use crate::{Catalog, Listed, Result, Wanted};

/// Up to this many types are named in a price request. With more, the prices of all types are fetched.
const FEW: usize = 64;

impl Ec2 {
    pub(super) async fn instance_types(&self, wanted: Wanted<'_>) -> Result<Catalog> {
        let (mut query, mut catalog) = (Query::new("DescribeInstanceTypes"), Catalog::default());
        query.set("MaxResults", 100);
        let read = |body: &str| {
            reply::read(body, "DescribeInstanceTypesResponse", |root| {
                catalog.types.extend(
                    items(child(root, "instanceTypeSet")?).filter_map(listed).filter(wanted),
                );
                Ok(next_token(root))
            })
        };
        self.client.pages(&query, read).await?;
        let names: Vec<_> = catalog.types.iter().map(|it| &it.name).collect();
        if names.is_empty() {
            return Ok(catalog);
        }
        catalog.currency =
            if self.settings.region.starts_with("cn-") { "CNY" } else { "USD" }.into();
        catalog
            .notes
            .push("Prices are for Linux, and leave out volumes, addresses and traffic.".into());
        let asked = [
            ("on-demand", "pricing:GetProducts", self.on_demand(&names, &catalog.currency).await),
            ("spot", "ec2:DescribeSpotPriceHistory", self.spot_market(&names).await),
        ];
        let [on_demand, spot] = asked.map(|(kind, action, prices)| {
            let note = |error| format!("There are no {kind} prices, which need {action}: {error}");
            prices.map_err(|error| catalog.notes.push(note(error))).unwrap_or_default()
        });
        for it in &mut catalog.types {
            (it.price, it.spot_price) =
                (on_demand.get(&it.name).copied(), spot.get(&it.name).copied());
        }
        catalog.is_free_tier_only = self.is_on_free_plan().await;
        Ok(catalog)
    }

    /// Whether the account is on AWS's Free plan. False if AWS does not say. A dry run cannot show this, because it
    /// passes even for a type that the plan forbids.
    pub(super) async fn is_on_free_plan(&self) -> bool {
        let Some(service) = self.settings.free_tier() else { return false };
        let plan = self.client.ask(&service, "GetAccountPlanState", &json!({})).await;
        plan.is_ok_and(|plan| plan["accountPlanType"] == "FREE")
    }

    async fn on_demand(&self, names: &[&Name], currency: &str) -> Result<BTreeMap<Name, Price>> {
        let terms = [
            ("regionCode", self.settings.region.as_str()),
            ("operatingSystem", "Linux"),
            ("tenancy", "Shared"),
            ("preInstalledSw", "NA"),
            ("licenseModel", "No License required"),
            ("capacitystatus", "Used"),
            ("marketoption", "OnDemand"),
        ];
        let mut filters = terms
            .map(|(field, value)| json!({"Type": "TERM_MATCH", "Field": field, "Value": value}))
            .to_vec();
        let any = names.iter().map(|name| name.as_str()).collect::<Vec<_>>().join(",");
        if names.len() <= FEW && any.len() <= 1024 {
            filters.push(json!({"Type": "ANY_OF", "Field": "instanceType", "Value": any}));
        }
        let (mut request, mut prices) = (
            json!({"ServiceCode": "AmazonEC2", "Filters": filters, "MaxResults": 100}),
            BTreeMap::new(),
        );
        let price_list = self.settings.price_list();
        for _ in 0..MAX_PAGES {
            let page = self.client.ask(&price_list, "GetProducts", &request).await?;
            let products = page["PriceList"].as_array().into_iter().flatten();
            prices.extend(products.filter_map(|product| hourly(product.as_str()?, currency)));
            let Some(token) = page["NextToken"].as_str() else { break };
            request["NextToken"] = token.into();
        }
        Ok(prices)
    }

    /// For each type, the latest price in its most expensive zone.
    pub(super) async fn spot_market(&self, names: &[&Name]) -> Result<BTreeMap<Name, Price>> {
        let (mut query, mut latest) = (Query::new("DescribeSpotPriceHistory"), BTreeMap::new());
        query.set("StartTime", jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ"));
        query.set("ProductDescription.1", "Linux/UNIX");
        query.set_each("InstanceType", names.iter().filter(|_| names.len() <= FEW));
        let read = |body: &str| {
            reply::read(body, "DescribeSpotPriceHistoryResponse", |root| {
                for item in items(child(root, "spotPriceHistorySet")?) {
                    let [name, zone, time] = ["instanceType", "availabilityZone", "timestamp"]
                        .map(|key| Name::from(text(item, key)));
                    let new = price(text(item, "spotPrice")).map(|price| (time, price));
                    let known: &mut Option<_> = latest.entry((name, zone)).or_default();
                    *known = known.take().max(new);
                }
                Ok(next_token(root))
            })
        };
        self.client.pages(&query, read).await?;
        let mut prices: Vec<_> =
            latest.into_iter().filter_map(|((name, _), it)| Some((name, it?.1))).collect();
        // When a key repeats, a map keeps the last value. Sorting makes that the highest price.
        prices.sort();
        Ok(prices.into_iter().collect())
    }
}

pub(super) fn listed(item: Node) -> Option<Listed> {
    let number = |node: Node, key| text(node, key).parse::<u32>().ok();
    let gpu = child(item, "gpuInfo").and_then(|it| child(child(it, "gpus")?, "item")).ok();
    let architectures =
        child(item, "processorInfo").and_then(|it| child(it, "supportedArchitectures")).ok();
    let arch = architectures.and_then(|all| items(all).last()?.text());
    let listed = Listed::new(
        required(item, "instanceType").ok()?,
        number(child(item, "vCpuInfo").ok()?, "defaultVCpus")?,
        number(child(item, "memoryInfo").ok()?, "sizeInMiB")?,
        gpu.and_then(|gpu| number(gpu, "count")).unwrap_or(0),
        arch.unwrap_or_default(),
    );
    let gpu_model = gpu.map_or("", |gpu| text(gpu, "name")).into();
    Some(Listed { gpu_model, is_free_tier: text(item, "freeTierEligible") == "true", ..listed })
}

/// Reads the instance type and hourly price from one product of the Price List, which is a JSON document in a string.
fn hourly(product: &str, currency: &str) -> Option<(Name, Price)> {
    let product: Value = serde_json::from_str(product).ok()?;
    let term = product["terms"]["OnDemand"].as_object()?.values().next()?;
    let rate = term["priceDimensions"].as_object()?.values().find(|it| it["unit"] == "Hrs")?;
    Some((
        product["product"]["attributes"]["instanceType"].as_str()?.into(),
        price(rate["pricePerUnit"][currency].as_str()?)?,
    ))
}
