//! The permissions that a pool's launches need, and whether the credentials have them.

use std::sync::Arc;

use fleetfit_core::VmType;
use http::Method;
use serde_json::{Value, json};

use super::super::Gce;
use super::super::client::RESOURCE_MANAGER;
use crate::Scope;
use crate::cloud::list;
use crate::exam::{Answer, Finding};

impl Gce {
    pub(super) async fn test_permissions(
        &self,
        scope: &Scope,
        vm_types: &[Arc<VmType>],
    ) -> Answer<Finding> {
        // This also finds a wrong project, and one whose Compute Engine API is not enabled.
        self.list_instances(scope).await.map_err(Finding::of_refusal)?;
        let (needed, project) = (self.needed(vm_types), &self.settings.project);
        let (path, body) =
            (format!("projects/{project}:testIamPermissions"), json!({"permissions": needed}));
        let reply = self
            .client
            .call::<Value>(RESOURCE_MANAGER, Method::POST, &path, &[], Some(&body))
            .await;
        let reply = reply.map_err(|failure| {
            Finding::cannot_tell(format!("Google cannot be asked whether VMs may be created and deleted: {}", failure.error))
                .with_remedy(format!("run `gcloud services enable cloudresourcemanager.googleapis.com --project {project}`"))
        })?;
        let lacking = Vec::from_iter(
            needed.into_iter().filter(|it| !list(&reply["permissions"]).any(|own| own == it)),
        );
        Ok(match lacking.is_empty() {
            true => Finding::passed("the credentials may list, create and delete instances"),
            false => Finding::failed(
                format!("the credentials lack {} in the project {project}", lacking.join(", ")),
                "grant the role that the manual's page on gce gives",
            ),
        })
    }

    /// The permissions that the pool needs in its own project. Those for an image or a subnetwork in
    /// another project are left out.
    fn needed(&self, vm_types: &[Arc<VmType>]) -> Vec<&'static str> {
        let settings = &self.settings;
        let is_own = |path: &str| path.split('/').nth(1) == Some(&settings.project);
        let sources = Vec::from_iter(vm_types.iter().map(|it| settings.source_for(&it.name)));
        let [own_image, own_template] =
            [0, 1].map(|at| sources.iter().any(|it| it[at].as_deref().is_some_and(is_own)));
        let interface = self.interface(&settings.zones[0]);
        let own_network =
            ["network", "subnetwork"].iter().filter_map(|key| interface[key].as_str()).all(is_own);
        let has_metadata =
            self.boot.ssh().is_some() || self.boot.own.is_some() || !settings.metadata.is_empty();
        let all = [
            ("compute.instances.create", true),
            ("compute.instances.delete", true),
            ("compute.instances.get", true),
            ("compute.instances.list", true),
            ("compute.instances.setLabels", true),
            ("compute.instances.setMetadata", has_metadata),
            ("compute.instances.setTags", !settings.network_tags.is_empty()),
            ("compute.instances.setServiceAccount", settings.service_account.is_some()),
            ("compute.disks.create", true),
            ("compute.disks.setLabels", sources.iter().any(|[image, _]| image.is_some())),
            ("compute.subnetworks.use", own_network),
            ("compute.subnetworks.useExternalIp", own_network && settings.has_public_addresses()),
            ("compute.zoneOperations.get", true),
            ("compute.zoneOperations.list", true),
            ("compute.images.useReadOnly", own_image),
            ("compute.instanceTemplates.get", own_template),
            ("compute.instanceTemplates.useReadOnly", own_template),
        ];
        all.into_iter().filter(|(_, is_needed)| *is_needed).map(|(name, _)| name).collect()
    }
}
