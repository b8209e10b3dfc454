//! Google's answers to `fleetfit doctor`.

mod network;
mod permissions;

use std::sync::Arc;

use fleetfit_core::VmType;
use serde_json::Value;

use super::Gce;
use super::client::COMPUTE;
use super::instances::PARTIAL;
use crate::cloud::{labels, list};
use crate::exam::{Answer, Contact, Examine, Finding, Firewall, Image, Marked};
use crate::{Error, Listed, Scope};

#[async_trait::async_trait]
impl Examine for Gce {
    async fn contact(&self) -> Answer<Contact> {
        self.client.contact().await
    }

    async fn identity(&self) -> Answer<String> {
        let holder =
            self.client.holder().await.map_err(|error| Finding::of_problem(&error.message))?;
        Ok(match holder.service_account {
            Some(account) => format!("the service account {account}"),
            None if holder.rests_on_a_login => {
                "the person who ran `gcloud auth application-default login`".into()
            }
            None => "this machine's own identity".into(),
        })
    }

    async fn permissions(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Vec<Finding> {
        vec![self.test_permissions(scope, vm_types).await.unwrap_or_else(|finding| finding)]
    }

    async fn quota(&self, vm_type: &VmType, count: u64) -> Answer<()> {
        self.short_quota(&self.offered(vm_type).await?, vm_type.spot, count)
            .await?
            .map_or(Ok(()), Err)
    }

    async fn offer(&self, _scope: &Scope, vm_type: &VmType) -> Answer<Listed> {
        self.offered(vm_type).await.map_err(unless_forbidden)
    }

    async fn image(&self, vm_type: &VmType) -> Answer<Image> {
        let image = self.image_of(vm_type).await.map_err(unless_forbidden)?;
        image.ok_or_else(|| Finding::cannot_tell("the template chooses the image"))
    }

    async fn logins(&self, vm_types: &[Arc<VmType>]) -> Option<Finding> {
        for vm_type in vm_types {
            if let Err(error) = self.check_os_login(vm_type).await {
                return Some(unless_forbidden(error));
            }
        }
        Some(Finding::passed("OS Login is off"))
    }

    async fn route(&self) -> Answer<String> {
        self.check_route().await
    }

    async fn firewall(&self) -> Answer<Firewall> {
        self.firewall_rules().await
    }

    async fn all_vms(&self) -> Answer<Vec<Marked>> {
        let (filter, mut all) = (format!("labels.{}:*", labels::FLEET), Vec::new());
        let fields =
            "nextPageToken,items/*/instances(name,zone,labels,machineType,creationTimestamp)";
        let take = |page: Value| {
            let zones = page["items"].as_object().into_iter().flat_map(|it| it.values());
            all.extend(zones.flat_map(|zone| list(&zone["instances"])).filter_map(marked));
            Ok(())
        };
        let path = format!("projects/{}/aggregated/instances", self.settings.project);
        self.client
            .pages(COMPUTE, &path, &[("filter", &filter), ("fields", fields), PARTIAL], take)
            .await?;
        Ok(all)
    }
}

/// Turns an error into a failed finding, or into "cannot tell" if the call was forbidden. A pool can work with
/// credentials that may not read its machine types or its image.
fn unless_forbidden(error: Error) -> Finding {
    if error.message.contains("failed: forbidden") {
        error.into()
    } else {
        Finding::of_refusal(error)
    }
}

fn marked(instance: &Value) -> Option<Marked> {
    Some(Marked {
        scope: labels::scope_of(&serde_json::from_value(instance["labels"].clone()).ok()?)?,
        provider_id: format!("{}/{}", name_in(&instance["zone"]), name_in(&instance["name"]))
            .into(),
        instance_type: name_in(&instance["machineType"]).into(),
        created: instance["creationTimestamp"].as_str().and_then(|it| it.parse().ok()),
    })
}

/// The last part of a URL.
fn name_in(url: &Value) -> &str {
    url.as_str().and_then(|it| it.rsplit('/').next()).unwrap_or_default()
}
