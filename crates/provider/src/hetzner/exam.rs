//! Hetzner's answers to `fleetfit doctor`.

use std::sync::Arc;

use fleetfit_core::VmType;
use http::Method;
use serde_json::Value;

use super::{Hetzner, project};
use crate::cloud::{labels, list};
use crate::exam::{Answer, Contact, EVERYONE, Examine, Finding, Firewall, Image, Marked, Rule};
use crate::{AddressKind, Listed, Scope};

#[async_trait::async_trait]
impl Examine for Hetzner {
    async fn contact(&self) -> Answer<Contact> {
        self.client.contact().await
    }

    async fn identity(&self) -> Answer<String> {
        let page = self.client.get::<Value>("servers", &[("per_page", "1")]).await;
        page.map_err(|failure| Finding::of_problem(&failure.error.message))?;
        Ok(format!("the holder of the token {}", project::name_of(&self.client)))
    }

    /// A token can write either everything or nothing. No server has the id 0, so trying to delete it is
    /// a harmless way to find out which.
    async fn permissions(&self, _scope: &Scope, _vm_types: &[Arc<VmType>]) -> Vec<Finding> {
        vec![match self.client.call(Method::DELETE, "servers/0", &[], None).await {
            Err(failure) if matches!(failure.code.as_str(), "token_readonly" | "forbidden") => {
                Finding::failed(
                    "the token is read-only, so it can neither create nor delete a server",
                    "make a token with Read & Write permission in the Hetzner Console, under Security",
                )
            }
            Err(failure) if !matches!(failure.code.as_str(), "not_found" | "invalid_input") => {
                failure.into()
            }
            _ => Finding::passed("the token may create and delete servers"),
        }]
    }

    async fn quota(&self, _vm_type: &VmType, _count: u64) -> Answer<()> {
        let finding = Finding::cannot_tell("Hetzner's API does not show a project's limits");
        Err(finding.with_remedy("compare max_vms with the Hetzner Console, under Limits"))
    }

    async fn offer(&self, _scope: &Scope, vm_type: &VmType) -> Answer<Listed> {
        let all = self.all_types().await.map_err(Finding::of_refusal)?;
        Ok(self.offered(&all, vm_type).map_err(Finding::of_refusal)?.1)
    }

    async fn image(&self, vm_type: &VmType) -> Answer<Image> {
        let all = self.all_types().await?;
        self.image_of(vm_type, self.offered(&all, vm_type)?.0).await.map_err(Finding::of_refusal)
    }

    async fn route(&self) -> Answer<String> {
        self.attachment_ids().await.map_err(Finding::of_refusal)?;
        match self.settings.address {
            Some(AddressKind::Private) => Err(Finding::cannot_tell(format!(
                "callers get private addresses, so they must be in the network {} or have a way into it",
                self.settings.networks[0]
            ))),
            _ => Ok("servers get public addresses".into()),
        }
    }

    async fn firewall(&self) -> Answer<Firewall> {
        let (names, is_public) =
            (&self.settings.firewalls, self.settings.address != Some(AddressKind::Private));
        let (all, _) = self.client.list::<Value>("firewalls", &[]).await?;
        let is_by_label =
            |it: &&Value| list(&it["applied_to"]).any(|to| to["type"] == "label_selector");
        let is_named = |it: &Value| {
            names
                .iter()
                .any(|name| it["name"] == name.as_str() || it["id"].as_u64() == name.parse().ok())
        };
        if let Some(other) = all.iter().filter(is_by_label).find(|it| !is_named(it)) {
            return Err(Finding::cannot_tell(format!(
                "the firewall {} applies to servers by their labels, and so perhaps to this pool's",
                other["name"]
            )));
        }
        // A server with no firewall is open, and no firewall applies to a private network.
        let open = if names.is_empty() { EVERYONE } else { "its private networks" };
        let mut rules = Vec::from_iter(Rule::allowing("all", "", open));
        for name in names {
            let path = format!("firewalls/{}", self.id_of("firewalls", name).await?);
            let reply = self.client.get::<Value>(&path, &[]).await?;
            for rule in list(&reply["firewall"]["rules"]).filter(|it| it["direction"] == "in") {
                let [protocol, ports] =
                    ["protocol", "port"].map(|key| rule[key].as_str().unwrap_or_default());
                rules.extend(
                    list(&rule["source_ips"])
                        .filter_map(|it| Rule::allowing(protocol, ports, it.as_str()?)),
                );
            }
        }
        let name = names.first().cloned().unwrap_or_default();
        let remedy = format!(
            "run `hcloud firewall add-rule {name} --direction in --protocol {{protocol}} --port {{ports}} --source-ips RANGE`"
        );
        Ok(Firewall { rules, is_public, remedy })
    }

    async fn all_vms(&self) -> Answer<Vec<Marked>> {
        let (servers, _) =
            self.client.list::<Value>("servers", &[("label_selector", labels::FLEET)]).await?;
        let marked = |server: &Value| {
            Some(Marked {
                scope: labels::scope_of(&serde_json::from_value(server["labels"].clone()).ok()?)?,
                provider_id: server["id"].to_string().into(),
                instance_type: server["server_type"]["name"].as_str().unwrap_or_default().into(),
                created: server["created"].as_str().and_then(|it| it.parse().ok()),
            })
        };
        Ok(servers.iter().filter(|it| it["status"] != "deleting").filter_map(marked).collect())
    }
}
