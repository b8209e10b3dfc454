//! The routes and the firewall rules of a pool's network. An organisation's firewall policies are not read.

use serde_json::Value;

use super::super::Gce;
use super::super::client::COMPUTE;
use super::name_in;
use crate::AddressKind;
use crate::cloud::list;
use crate::exam::{Answer, EVERYONE, Finding, Firewall, Rule};

impl Gce {
    pub(super) async fn check_route(&self) -> Answer<String> {
        let network = self.network().await?;
        let name = network.rsplit('/').next().unwrap_or_default();
        if !self.settings.has_public_addresses() {
            return Err(Finding::cannot_tell(format!(
                "VMs have only private addresses, so callers must be in the network {name} or have a way into it"
            )));
        }
        let is_way_out = |route: &Value| {
            route.get("nextHopGateway").is_some()
                && route["destRange"] == EVERYONE
                && self.is_for_our_tags(&route["tags"])
        };
        match self.all_in(&network, "routes").await?.iter().any(is_way_out) {
            true => Ok(format!(
                "VMs get public addresses, and the network {name} has a route to the internet"
            )),
            false => Err(Finding::failed(
                format!(
                    "the network {name} has no route to the internet, so public addresses cannot be reached"
                ),
                format!(
                    "run `gcloud compute routes create {name}-internet --network {name} --destination-range 0.0.0.0/0 --next-hop-gateway default-internet-gateway`"
                ),
            )),
        }
    }

    pub(super) async fn firewall_rules(&self) -> Answer<Firewall> {
        if self.settings.instance_template.is_some() && self.settings.network_tags.is_empty() {
            return Err(Finding::cannot_tell("the template chooses the network tags"));
        }
        let network = self.network().await?;
        let mut firewalls = self.all_in(&network, "firewalls").await?;
        let is_for_our_account = |accounts: &Value| {
            accounts.is_null()
                || list(accounts).any(|it| it.as_str() == self.settings.service_account.as_deref())
        };
        firewalls.retain(|it| {
            it["direction"] != "EGRESS"
                && it["disabled"] != true
                && self.is_for_our_tags(&it["targetTags"])
                && is_for_our_account(&it["targetServiceAccounts"])
        });
        // Among rules of equal priority, one that denies wins.
        firewalls
            .sort_by_key(|it| (it["priority"].as_u64().unwrap_or(1000), it["denied"].is_null()));
        let name = network.rsplit('/').next().unwrap_or_default();
        Ok(Firewall {
            rules: firewalls.iter().flat_map(rules).collect(),
            is_public: self.settings.address == AddressKind::Public,
            remedy: format!(
                "run `gcloud compute firewall-rules create fleetfit-{{protocol}}-{{ports}} --network {name} --allow {{protocol}}:{{ports}} --source-ranges RANGE`"
            ),
        })
    }

    /// The path of the pool's network, starting with `projects/`.
    async fn network(&self) -> Answer<String> {
        let settings = &self.settings;
        if settings.instance_template.is_some()
            && settings.network.is_none()
            && settings.subnetwork.is_none()
        {
            return Err(Finding::cannot_tell("the template chooses the network"));
        }
        let interface = self.interface(&settings.zones[0]);
        let key = if settings.subnetwork.is_some() { "subnetwork" } else { "network" };
        let path = interface[key].as_str().unwrap_or_default();
        let found = self.client.get::<Value>(path).await?.ok_or_else(|| {
            let remedy = "set network or subnetwork to one that `gcloud compute networks subnets list` shows";
            Finding::failed(format!("there is no {key} {path}"), remedy)
        })?;
        Ok(settings.path("global/networks", found["network"].as_str().unwrap_or(path)))
    }

    /// Lists a network's `routes` or `firewalls`. They are kept in the network's project, which for a shared network is
    /// not the pool's project.
    async fn all_in(&self, network: &str, kind: &str) -> Answer<Vec<Value>> {
        let (project, name) = network.split_once("/global/networks/").unwrap_or_default();
        let mut all = Vec::new();
        let take = |page: Value| {
            all.extend(list(&page["items"]).filter(|it| name_in(&it["network"]) == name).cloned());
            Ok(())
        };
        self.client.pages(COMPUTE, &format!("{project}/global/{kind}"), &[], take).await?;
        Ok(all)
    }

    fn is_for_our_tags(&self, tags: &Value) -> bool {
        list(tags).next().is_none()
            || list(tags).any(|tag| self.settings.network_tags.iter().any(|own| tag == own))
    }
}

fn rules(firewall: &Value) -> Vec<Rule> {
    let texts = |value| list(value).filter_map(Value::as_str);
    let sources =
        ["sourceRanges", "sourceTags", "sourceServiceAccounts"].map(|key| texts(&firewall[key]));
    let (sources, mut rules) = (Vec::from_iter(sources.into_iter().flatten()), Vec::new());
    for (key, allows) in [("denied", false), ("allowed", true)] {
        for entry in list(&firewall[key]) {
            let protocol = entry["IPProtocol"].as_str().unwrap_or_default();
            for ports in texts(&entry["ports"]).chain(entry["ports"].is_null().then_some("")) {
                let each =
                    sources.iter().filter_map(|source| Rule::allowing(protocol, ports, source));
                rules.extend(each.map(|rule| Rule { allows, ..rule }));
            }
        }
    }
    rules
}
