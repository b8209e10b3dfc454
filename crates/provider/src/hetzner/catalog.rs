//! Hetzner's server types, and the check of a pool against them.

use std::sync::Arc;

use fleetfit_core::{Name, Quoted, VmType};
use serde::Deserialize;
use serde_json::Value;

use super::Hetzner;
use crate::catalog::{architecture, price};
use crate::cloud::instance_type;
use crate::exam::Image;
use crate::{Catalog, ErrorKind, Listed, Result, Wanted};

#[derive(Deserialize)]
pub(super) struct ServerType {
    name: Name,
    cores: u32,
    /// The memory in GiB. `disk` has the same unit.
    memory: f64,
    disk: Option<f64>,
    #[serde(default)]
    architecture: String,
    /// The price in each location. A location can keep its price long after the type has been withdrawn there.
    #[serde(default)]
    prices: Vec<Value>,
    locations: Option<Vec<Value>>,
    #[serde(default)]
    deprecation: Value,
}

/// A server type in one location where it can still be ordered.
struct Offer<'a> {
    price: &'a Value,
    is_deprecated: bool,
    is_sold_out: bool,
}

impl ServerType {
    fn offer(&self, location: &str) -> Option<Offer<'_>> {
        let price = self.prices.iter().find(|it| it["location"] == location);
        let own = match &self.locations {
            Some(all) => all.iter().find(|it| it["name"] == location)?,
            None => price.and(Some(&Value::Null))?,
        };
        let deprecation = own.get("deprecation").unwrap_or(&self.deprecation);
        let last_day = deprecation["unavailable_after"].as_str().and_then(|it| it.parse().ok());
        last_day.is_none_or(|day: jiff::Timestamp| day > jiff::Timestamp::now()).then(|| Offer {
            price: price.unwrap_or(&Value::Null),
            is_deprecated: !deprecation.is_null(),
            is_sold_out: own["available"] == false,
        })
    }

    /// Describes this type for the catalogue. `None` if none of these locations offers it.
    pub(super) fn listed(&self, locations: &[Name], deprecated_too: bool) -> Option<Listed> {
        let offers = || {
            locations
                .iter()
                .filter_map(|at| self.offer(at))
                .filter(|it| deprecated_too || !it.is_deprecated)
        };
        offers().next()?;
        Some(Listed {
            price: offers().filter_map(|it| price(it.price["price_hourly"]["net"].as_str()?)).max(),
            is_sold_out: offers().all(|it| it.is_sold_out),
            ..Listed::new(
                &self.name,
                self.cores,
                (self.memory * 1024.0) as u32,
                0,
                &self.architecture,
            )
        })
    }
}

impl Hetzner {
    /// Lists all server types. Fails if one of the pool's locations offers none of them.
    pub(super) async fn all_types(&self) -> Result<Vec<ServerType>> {
        let (all, _) = self.client.list::<ServerType>("server_types", &[]).await?;
        match self.settings.locations.iter().find(|at| all.iter().all(|it| it.offer(at).is_none())) {
            Some(at) => Err(ErrorKind::Invalid.error(format!(
                "locations has {}, where Hetzner sells nothing; `hcloud location list` shows where it does",
                Quoted(at)
            ))),
            None => Ok(all),
        }
    }

    pub(super) async fn server_types(&self, wanted: Wanted<'_>) -> Result<Catalog> {
        let all = self.all_types().await?;
        let listed = all.iter().filter_map(|it| it.listed(&self.settings.locations, false));
        let mut types: Vec<_> = listed.filter(wanted).collect();
        types.sort_by(|a, b| a.name.cmp(&b.name));
        types.dedup_by(|a, b| a.name == b.name);
        let pricing: Value = self.client.get("pricing", &[]).await.unwrap_or_default();
        let currency = pricing["pricing"]["currency"].as_str().unwrap_or_default().into();
        let notes =
            vec!["Prices are before VAT, and leave out the IPv4 address and traffic.".into()];
        Ok(Catalog { types, currency, notes, ..Catalog::default() })
    }

    pub(super) async fn rehearse(&self, vm_types: &[Arc<VmType>]) -> Result<()> {
        let all = self.all_types().await?;
        for vm_type in vm_types {
            let (own, listed) = self.offered(&all, vm_type)?;
            if let Some(problem) = self.image_of(vm_type, own).await?.misfit(&listed.arch) {
                return Err(ErrorKind::Invalid.error(problem));
            }
        }
        self.attachment_ids().await.map(drop)
    }

    pub(super) fn offered<'a>(
        &self,
        all: &'a [ServerType],
        vm_type: &VmType,
    ) -> Result<(&'a ServerType, Listed)> {
        let (name, locations) = (instance_type(vm_type), &self.settings.locations);
        let mut named = all.iter().filter(|it| it.name == *name);
        named.find_map(|it| Some((it, it.listed(locations, true)?))).ok_or_else(|| {
            ErrorKind::Invalid.error(format!(
                "there is no server type {} in {}; `fleetfit types` lists those that there are",
                Quoted(name),
                locations.join(" or ")
            ))
        })
    }

    pub(super) async fn image_of(&self, vm_type: &VmType, own: &ServerType) -> Result<Image> {
        let name = self.settings.image_for(&vm_type.name);
        let image = self.find_image(name, &own.architecture).await?.ok_or_else(|| {
            ErrorKind::Invalid.error(format!(
                "there is no image {} for {}, which is {}; set image to one that `hcloud image list` shows",
                Quoted(name),
                own.name,
                own.architecture
            ))
        })?;
        Ok(Image {
            name: name.into(),
            arch: architecture(&own.architecture),
            size: image["disk_size"].as_f64().map(|it| it as u64),
            disk: own
                .disk
                .map(|it| (it as u64, "use a larger type, or a snapshot of a smaller server")),
            has_cloud_init: matches!(image["type"].as_str(), Some("system" | "app"))
                .then_some(true),
        })
    }

    async fn find_image(&self, image: &str, architecture: &str) -> Result<Option<Value>> {
        let suits = |it: &Value| it["architecture"].as_str().is_none_or(|own| own == architecture);
        if image.parse::<u64>().is_err() {
            let query =
                [("name", image), ("architecture", architecture), ("include_deprecated", "true")];
            let (images, _) = self.client.list::<Value>("images", &query).await?;
            return Ok(images.into_iter().find(|it| it["name"] == image && suits(it)));
        }
        match self.client.get::<Value>(&format!("images/{image}"), &[]).await {
            Ok(reply) => Ok(Some(reply["image"].clone()).filter(suits)),
            Err(failure) if failure.code == "not_found" => Ok(None),
            Err(failure) => Err(failure.into()),
        }
    }
}
