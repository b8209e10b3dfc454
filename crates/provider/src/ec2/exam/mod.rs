//! EC2's answers to `fleetfit doctor`.

mod image;
mod network;
mod permissions;
mod quota;

use std::sync::Arc;

use aws_smithy_types::base64;
use fleetfit_core::VmType;
use roxmltree::Node;

use super::failure::{FREE_PLAN_REMEDY, Failure};
use super::reply::{self, child, items, next_token, text};
use super::{Ec2, Query, catalog, tags};
use crate::cloud::instance_type;
use crate::exam::{Answer, Contact, Examine, Finding, Firewall, Image, Marked};
use crate::{Listed, Result, Scope};

#[async_trait::async_trait]
impl Examine for Ec2 {
    async fn contact(&self) -> Answer<Contact> {
        self.client.contact().await
    }

    async fn identity(&self) -> Answer<String> {
        self.client.caller().await.map(Into::into).map_err(Finding::of_refusal)
    }

    async fn permissions(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Vec<Finding> {
        self.try_permissions(scope, vm_types).await
    }

    async fn quota(&self, vm_type: &VmType, count: u64) -> Answer<()> {
        self.check_quota(vm_type, count).await
    }

    async fn offer(&self, scope: &Scope, vm_type: &VmType) -> Answer<Listed> {
        let listed = self.describe_type(vm_type).await?;
        if !listed.is_free_tier && self.is_on_free_plan().await {
            let detail =
                format!("the account is on the Free plan, which does not allow {}", listed.name);
            return Err(Finding::failed(detail, FREE_PLAN_REMEDY));
        }
        match self.rehearse(scope, vm_type).await {
            Err(error) if !permissions::is_denial(&error) => Err(Finding::of_refusal(error)),
            _ => Ok(listed),
        }
    }

    async fn image(&self, vm_type: &VmType) -> Answer<Image> {
        self.describe_image(vm_type).await
    }

    async fn route(&self) -> Answer<String> {
        self.check_route().await
    }

    async fn firewall(&self) -> Answer<Firewall> {
        self.security_groups().await
    }

    async fn all_vms(&self) -> Answer<Vec<Marked>> {
        let found = self.instances_with(&[("tag-key".into(), tags::FLEET)]).await?;
        let marked = found.into_iter().filter(|it| !it.is_ending()).map(|it| Marked {
            scope: it.owner.scope(),
            provider_id: it.id,
            instance_type: it.instance_type,
            created: it.launched,
        });
        Ok(marked.filter(|it| !it.scope.fleet_id.is_empty()).collect())
    }
}

impl Ec2 {
    pub(super) async fn console_output(&self, id: &str) -> Result<String> {
        let mut query = Query::new("GetConsoleOutput");
        query.set("InstanceId", id);
        let mut latest = query.clone();
        latest.set("Latest", true);
        // Only Nitro types support `Latest`. For other types, fall back to output that may be a few minutes old.
        let body = match self.client.call(&latest).await {
            Ok(body) => body,
            Err(_) => self.client.call(&query).await?,
        };
        reply::read(&body, "GetConsoleOutputResponse", |root| {
            let bytes = base64::decode(text(root, "output").trim()).unwrap_or_default();
            Ok(String::from_utf8_lossy(&bytes).into())
        })
    }

    async fn describe_type(&self, vm_type: &VmType) -> Answer<Listed> {
        let (name, mut query) = (instance_type(vm_type), Query::new("DescribeInstanceTypes"));
        query.set("InstanceType.1", name);
        let found = match self.each(query, "instanceTypeSet", catalog::listed).await {
            Err(failure) if failure.code.starts_with("InvalidInstanceType") => Vec::new(),
            found => found?,
        };
        found.into_iter().find(|it| it.name == *name).ok_or_else(|| {
            let detail = format!("there is no instance type {name} in {}", self.settings.region);
            Finding::failed(detail, "`fleetfit types` lists those that there are")
        })
    }

    /// Reads each item of the list called `set`, on every page of the reply.
    async fn each<T>(
        &self,
        query: Query,
        set: &str,
        read: impl Fn(Node) -> Option<T>,
    ) -> Result<Vec<T>, Failure> {
        let (root, mut all) = (format!("{}Response", query.action), Vec::new());
        let page = |body: &str| {
            reply::read(body, &root, |root| {
                all.extend(items(child(root, set)?).filter_map(&read));
                Ok(next_token(root))
            })
        };
        self.client.pages(&query, page).await?;
        Ok(all)
    }
}

/// The items of the child list called `name`. A missing list counts as empty.
fn list<'a, 'b>(
    node: Node<'a, 'b>,
    name: &str,
) -> impl Iterator<Item = Node<'a, 'b>> + use<'a, 'b> {
    child(node, name).into_iter().flat_map(items)
}
