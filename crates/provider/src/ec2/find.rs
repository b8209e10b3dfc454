//! Finds instances by their tags, or one instance by its id. Asking by id still works while an outage in
//! one zone makes every listing fail.

use std::collections::BTreeMap;

use super::failure::Failure;
use super::reply::{self, Shown};
use super::{Ec2, Query};
use crate::{Instance, Result, Sighting};

pub(super) const NOT_FOUND: &str = "InvalidInstanceID.NotFound";
pub(super) const MADE_UP_ID: &str = "i-0123456789abcdef0";
const PAGE_SIZE: u32 = 500;
/// Every state except `terminated`, which would add the last hour's terminated VMs to every listing.
const LISTED_STATES: [&str; 5] = ["pending", "running", "shutting-down", "stopping", "stopped"];

impl Ec2 {
    /// Lists the instances that match these filters and are not terminated.
    pub(super) async fn instances_with(
        &self,
        filters: &[(String, &str)],
    ) -> Result<Vec<Shown>, Failure> {
        let (mut query, last) = (Query::new("DescribeInstances"), filters.len() + 1);
        query.set("MaxResults", PAGE_SIZE);
        query.set_filters(filters.iter().map(|(name, value)| (name.as_str(), *value)));
        query.set(format!("Filter.{last}.Name"), "instance-state-name");
        query.set_each(&format!("Filter.{last}.Value"), LISTED_STATES);

        // An instance can move between pages and appear twice, so collect by id.
        let mut found = BTreeMap::new();
        let read = |body: &str| {
            let page = reply::page(body)?;
            found.extend(page.instances.into_iter().map(|shown| (shown.id.clone(), shown)));
            Ok(page.next_token)
        };
        self.client.pages(&query, read).await?;
        Ok(found.into_values().filter(|shown| !shown.is_terminated()).collect())
    }

    /// Looks up one instance by its id. Ids are never reused, so the instance is this VM even if its tags have changed.
    pub(super) async fn find_instance(&self, vm_id: &str, id: &str) -> Result<Sighting> {
        Ok(match self.describe(id).await? {
            None => Sighting::Absent,
            Some(shown) if shown.is_terminated() => Sighting::Gone(shown.reason),
            Some(shown) => {
                let instance = shown.instance(self.settings.address);
                Sighting::Present(Instance { vm_id: vm_id.into(), ..instance }, shown.reason)
            }
        })
    }

    pub(super) async fn answers_by_id(&self) -> bool {
        // EC2 may call the made-up id malformed rather than unknown. That still shows that it answers.
        self.describe(MADE_UP_ID).await.err().is_none_or(|failure| failure.blames_instance_id())
    }

    /// Describes one instance. `None` if EC2 does not know the id.
    pub(super) async fn describe(&self, id: &str) -> Result<Option<Shown>, Failure> {
        let mut query = Query::new("DescribeInstances");
        query.set("InstanceId.1", id);
        match self.client.call(&query).await {
            Ok(body) => Ok(reply::page(&body)?.instances.into_iter().find(|shown| shown.id == id)),
            Err(failure) if failure.code == NOT_FOUND => Ok(None),
            Err(failure) => Err(failure),
        }
    }
}
