//! Asking about one instance by its id, which works while a zone's outage fails every listing.

use super::failure::Failure;
use super::reply::{self, Shown};
use super::{Ec2, Query};
use crate::{Instance, Result, Sighting};

pub(super) const NOT_FOUND: &str = "InvalidInstanceID.NotFound";
const MADE_UP_ID: &str = "i-0123456789abcdef0";

impl Ec2 {
    /// Ids are never reused, so the instance is this VM whatever has become of its tags.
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
        // EC2 may call an id malformed only because it could not have issued it.
        self.describe(MADE_UP_ID).await.err().is_none_or(|failure| failure.blames_instance_id())
    }

    /// `None` if EC2 does not know the id.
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
