//! Hetzner's server types, and the check of a pool against them.

use std::sync::Arc;

use fleetfit_core::{Name, Quoted, VmType};
use serde::Deserialize;
use serde_json::Value;

use super::Hetzner;
use crate::catalog::price;
use crate::cloud::instance_type;
use crate::{Catalog, ErrorKind, Listed, Result, Wanted};

#[derive(Deserialize)]
struct ServerType {
    name: Name,
    cores: u32,
    /// In GiB.
    memory: f64,
    #[serde(default)]
    architecture: String,
    #[serde(default)]
    prices: Vec<Value>,
    #[serde(default)]
    locations: Vec<Value>,
}

impl ServerType {
    /// Its prices in those of these locations where it is sold, and is not on its way out.
    fn offers<'a>(
        &'a self,
        locations: &'a [Name],
        deprecated_too: bool,
    ) -> impl Iterator<Item = &'a Value> {
        let is_deprecated = |at: &str| {
            self.locations.iter().any(|it| it["name"] == at && !it["deprecation"].is_null())
        };
        let sold = locations.iter().filter(move |at| deprecated_too || !is_deprecated(at));
        sold.filter_map(|at| self.prices.iter().find(|it| it["location"] == at.as_str()))
    }
}

impl Hetzner {
    /// Fails for a location that has none.
    async fn all_types(&self) -> Result<Vec<ServerType>> {
        let (all, _) = self.client.list::<ServerType>("server_types", &[]).await?;
        match self.settings.locations.chunks(1).find(|at| all.iter().all(|it| it.offers(at, true).next().is_none())) {
            Some(at) => Err(ErrorKind::Invalid.error(format!(
                "locations has {}, where Hetzner sells nothing; `hcloud location list` shows where it does",
                Quoted(&at[0])
            ))),
            None => Ok(all),
        }
    }

    pub(super) async fn server_types(&self, wanted: Wanted<'_>) -> Result<Catalog> {
        let all = self.all_types().await?;
        let locations = &self.settings.locations;
        let listed = |it: &ServerType| {
            it.offers(locations, false).next()?;
            let prices = it
                .offers(locations, false)
                .filter_map(|offer| price(offer["price_hourly"]["net"].as_str()?));
            let listed =
                Listed::new(&it.name, it.cores, (it.memory * 1024.0) as u32, 0, &it.architecture);
            let lacks = |offer: &Value| {
                it.locations
                    .iter()
                    .any(|at| at["name"] == offer["location"] && at["available"] == false)
            };
            Some(Listed {
                price: prices.max(),
                is_sold_out: it.offers(locations, false).all(lacks),
                ..listed
            })
            .filter(wanted)
        };
        let mut types: Vec<_> = all.iter().filter_map(listed).collect();
        types.sort_by(|a, b| a.name.cmp(&b.name));
        types.dedup_by(|a, b| a.name == b.name);
        let pricing: Value = self.client.get("pricing", &[]).await.unwrap_or_default();
        let currency = pricing["pricing"]["currency"].as_str().unwrap_or_default().into();
        Ok(Catalog {
            types,
            currency,
            notes: vec![
                "Prices are before VAT, and leave out the IPv4 address and traffic.".into(),
            ],
        })
    }

    pub(super) async fn rehearse(&self, vm_types: &[Arc<VmType>]) -> Result<()> {
        let all = self.all_types().await?;
        let (locations, invalid) =
            (&self.settings.locations, |problem: String| Err(ErrorKind::Invalid.error(problem)));
        for vm_type in vm_types {
            let name = instance_type(vm_type);
            let Some(own) = all
                .iter()
                .find(|it| it.name == *name && it.offers(locations, true).next().is_some())
            else {
                return invalid(format!(
                    "there is no server type {} in {}; `fleetfit types` lists those that there are",
                    Quoted(name),
                    locations.join(" or ")
                ));
            };
            let image = self.settings.image_for(&vm_type.name);
            if !self.has_image(image, &own.architecture).await? {
                return invalid(format!(
                    "there is no image {} for {name}, which is {}; set image to one that `hcloud image list` shows",
                    Quoted(image),
                    own.architecture
                ));
            }
        }
        self.attachment_ids().await.map(drop)
    }

    async fn has_image(&self, image: &str, architecture: &str) -> Result<bool> {
        let suits = |it: &Value| it["architecture"].as_str().is_none_or(|own| own == architecture);
        if image.parse::<u64>().is_err() {
            let query =
                [("name", image), ("architecture", architecture), ("include_deprecated", "true")];
            let (images, _) = self.client.list::<Value>("images", &query).await?;
            return Ok(images.iter().any(|it| it["name"] == image && suits(it)));
        }
        match self.client.get::<Value>(&format!("images/{image}"), &[]).await {
            Ok(reply) => Ok(suits(&reply["image"])),
            Err(failure) if failure.code == "not_found" => Ok(false),
            Err(failure) => Err(failure.into()),
        }
    }
}
