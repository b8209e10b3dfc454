//! Instances as Compute Engine shows them. A provider id is a zone and a name, as in `us-central1-a/NAME`.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Quoted, Timestamp, Vm};
use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::Gce;
use super::client::{COMPUTE, Page, lacks};
use super::settings::is_path;
use crate::cloud::labels::{self, Labels};
use crate::{
    AddressKind, ErrorKind, Instance, InstanceState, Notice, Result, Scope, Sighting, one_line,
};

/// The fields that a listing asks for. Including each instance's user data would make a page a hundred times as large.
const FIELDS: &str = "kind,nextPageToken,unreachables,items/*/warning/code,items/*/instances\
    (name,zone,status,statusMessage,labels,networkInterfaces,scheduling,resourceStatus/upcomingMaintenance)";
/// A query parameter that allows partial results. Without it, one zone that is down anywhere in the world
/// can fail a whole listing.
pub(super) const PARTIAL: (&str, &str) = ("returnPartialSuccess", "true");

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Shown {
    name: String,
    zone: String,
    status: String,
    #[serde(default)]
    pub(super) labels: Labels,
    #[serde(flatten)]
    rest: Value,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listing {
    /// Required, so that a malformed reply cannot pass for an empty list. No other field is always present.
    #[serde(rename = "kind")]
    _kind: String,
    #[serde(default)]
    items: BTreeMap<String, InZone>,
    #[serde(default)]
    unreachables: Vec<String>,
    next_page_token: Option<String>,
}

#[derive(Deserialize)]
struct InZone {
    #[serde(default)]
    instances: Vec<Shown>,
    #[serde(default)]
    warning: Value,
}

impl Page for Listing {
    fn next_token(&self) -> Option<&str> {
        self.next_page_token.as_deref()
    }
}

impl Shown {
    pub(super) fn instance(&self, vm_id: &str, kind: AddressKind) -> Instance {
        let interface = &self.rest["networkInterfaces"][0];
        let address = match kind {
            AddressKind::Private => interface["networkIP"].as_str(),
            AddressKind::Public => interface["accessConfigs"][0]["natIP"].as_str(),
        };
        let state = match self.status.as_str() {
            "RUNNING" if address.is_some() => InstanceState::Running,
            // `TERMINATED` only means stopped. The instance's disks are billed until it is deleted.
            "STOPPING" | "STOPPED" | "SUSPENDING" | "SUSPENDED" | "TERMINATED"
            | "DEPROVISIONING" => InstanceState::Stopping,
            // An unfamiliar status counts as starting, so that it never causes jobs to be reported as lost.
            _ => InstanceState::Starting,
        };
        Instance {
            vm_id: vm_id.into(),
            provider_id: self.provider_id(),
            state,
            address: address.unwrap_or_default().into(),
        }
    }

    fn provider_id(&self) -> Name {
        format!("{}/{}", self.zone.rsplit('/').next().unwrap_or_default(), self.name).into()
    }

    fn notice(&self) -> Option<Notice> {
        let maintenance =
            self.rest["resourceStatus"]["upcomingMaintenance"]["windowStartTime"].as_str();
        let (reason, deadline) = match self.status.as_str() {
            "REPAIRING" => ("Google is repairing the VM", None),
            "PENDING_STOP" => ("the VM is about to stop", None),
            _ if self.rest["scheduling"]["onHostMaintenance"] == "TERMINATE" => (
                "the VM will be stopped for its host's maintenance",
                maintenance?.parse::<jiff::Timestamp>().ok(),
            ),
            _ => return None,
        };
        let deadline = deadline.map(|at| Timestamp::from_secs(at.as_second()));
        Some(Notice::new(self.provider_id(), reason, deadline))
    }
}

impl Gce {
    /// Lists the scope's instances in every zone, because a zone that was removed from the settings may still have VMs.
    pub(super) async fn list_instances(&self, scope: &Scope) -> Result<Vec<Instance>> {
        let filter = labels::of_scope(scope)
            .map(|(key, value)| format!("(labels.{key} = \"{value}\")"))
            .join(" ");
        let path = format!("projects/{}/aggregated/instances", self.settings.project);
        let (mut found, mut notices) = (BTreeMap::new(), Vec::new());
        let take = |page: Listing| {
            let is_silent = |zone: &InZone| {
                zone.warning["code"].as_str().is_some_and(|code| code != "NO_RESULTS_ON_PAGE")
            };
            let silent =
                page.items.iter().filter(|(_, zone)| is_silent(zone)).map(|(name, _)| name);
            // Only a configured zone that is unreachable fails the listing. A VM elsewhere is still followed by its id.
            let is_ours = |place: &&String| {
                self.settings
                    .zones
                    .iter()
                    .any(|zone| zone.starts_with(place.rsplit('/').next().unwrap_or_default()))
            };
            if let Some(zone) = page.unreachables.iter().chain(silent).find(is_ours) {
                return Err(ErrorKind::Unknown
                    .error(format!("the listing lacks {zone}, which Google cannot reach")));
            }
            for shown in page.items.into_values().flat_map(|zone| zone.instances) {
                // Any listed instance may get deleted, so check its labels rather than trust Google's filter.
                if let Some(vm_id) = labels::vm_id(&shown.labels, scope) {
                    found.insert(shown.provider_id(), shown.instance(vm_id, self.settings.address));
                    notices.extend(shown.notice());
                }
            }
            Ok(())
        };
        let query = [("filter", &*filter), ("fields", FIELDS), PARTIAL];
        self.client.pages(COMPUTE, &path, &query, take).await?;
        *self.notices.lock() = notices;
        Ok(found.into_values().collect())
    }

    /// Looks up one instance. Names are never reused, so the instance is this VM even if its labels have changed.
    pub(super) async fn find_instance(&self, vm_id: &str, id: &str) -> Result<Sighting> {
        let Some(shown) = self.client.get::<Shown>(&self.path_of(id)?).await? else {
            let was_deleted = self.deleted.lock().remove(id).is_some();
            return Ok(Sighting::Gone(if was_deleted {
                Name::default()
            } else {
                self.fate(id).await.unwrap_or_default()
            }));
        };
        let instance = shown.instance(vm_id, self.settings.address);
        let reason = match instance.state {
            InstanceState::Stopping => {
                self.fate(id).await.unwrap_or(format!("its status is {}", shown.status).into())
            }
            _ => Name::default(),
        };
        Ok(Sighting::Present(instance, reason))
    }

    pub(super) async fn public_address_of(&self, vm: &Vm) -> Result<Option<Name>> {
        if self.settings.address == AddressKind::Public {
            return Ok(Some(vm.address.clone()));
        }
        let path = self.path_of(vm.provider_id().map_or("", |id| id))?;
        let shown = self.client.get::<Shown>(&path).await?.ok_or_else(|| crate::not_shown(vm))?;
        Ok(Some(shown.instance("", AddressKind::Public).address).filter(|it| !it.is_empty()))
    }

    /// Why an instance stopped or vanished, according to Google's log of operations.
    async fn fate(&self, id: &str) -> Option<Name> {
        let (zone, name) = id.split_once('/')?;
        let (path, filter) = (
            format!("projects/{}/zones/{zone}/operations", self.settings.project),
            format!("targetLink eq \".*/{name}\""),
        );
        let page: Value = self
            .client
            .call(COMPUTE, Method::GET, &path, &[("filter", &filter)], None)
            .await
            .ok()?;
        let reason =
            page["items"].as_array()?.iter().find_map(|operation| match operation["operationType"]
                .as_str()?
            {
                "compute.instances.preempted" => Some("the spot VM was pre-empted"),
                "compute.instances.hostError" => Some("its host failed"),
                "insert" => operation["error"]["errors"][0]["message"].as_str(),
                _ => None,
            });
        Some(one_line(reason?).into())
    }

    /// Deletes an instance if its labels show that it is ours. This does not wait for the operation to finish, because
    /// the reconciler asks again for as long as the instance exists.
    pub(super) async fn delete_if_ours(&self, scope: &Scope, vm_id: &str, id: &str) -> Result<()> {
        let path = self.path_of(id)?;
        let Some(shown) = self.client.get::<Shown>(&path).await? else { return Ok(()) };
        if labels::vm_id(&shown.labels, scope) != Some(vm_id) {
            return Err(labels::not_ours(id, scope, vm_id));
        }
        match self.client.call::<Value>(COMPUTE, Method::DELETE, &path, &[], None).await {
            Ok(operation) => {
                self.denial.set(None);
                let name = operation["name"].as_str().unwrap_or_default().into();
                let earlier = self.deleted.lock().insert(id.into(), name);
                self.failure_of(id, earlier).await.map_or(Ok(()), Err)
            }
            Err(failure) if lacks(&failure, &path) => Ok(()),
            Err(failure) => {
                if failure.code == "forbidden" {
                    self.denial.set(Some(id));
                }
                Err(failure.into())
            }
        }
    }

    /// The error of an earlier delete operation, if that operation failed.
    async fn failure_of(&self, id: &str, operation: Option<String>) -> Option<crate::Error> {
        let (zone, name) = (id.split('/').next()?, operation.filter(|name| is_path(name))?);
        let path = format!("projects/{}/zones/{zone}/operations/{name}", self.settings.project);
        let operation: Value = self.client.get(&path).await.ok()??;
        let cause = one_line(operation["error"]["errors"][0]["message"].as_str()?);
        Some(
            ErrorKind::Unknown
                .error(format!("deleting {id} failed, and is being tried again: {cause}")),
        )
    }

    pub(super) fn path_of(&self, id: &str) -> Result<String> {
        let (zone, name) = (id.split_once('/').filter(|_| is_path(id))).ok_or_else(|| {
            ErrorKind::Invalid.error(format!("{} is not a zone and an instance's name", Quoted(id)))
        })?;
        Ok(format!("projects/{}/zones/{zone}/instances/{name}", self.settings.project))
    }
}
