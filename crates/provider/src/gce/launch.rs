//! Inserting an instance, and waiting for the operation that says whether that worked.

use std::time::Duration;

use fleetfit_core::VmType;
use http::Method;
use serde_json::{Value, json};

use super::Gce;
use super::client::{COMPUTE, failure};
use super::instances::Shown;
use super::settings::region_of;
use crate::cloud::{Failure, instance_type, labels, without_secrets};
use crate::{ErrorKind, Instance, InstanceState, LaunchRequest, Result, Ssh, fingerprint};

/// The pause between `wait` calls, which can return at once while the operation is still running.
const WAIT_PAUSE: Duration = Duration::from_secs(1);

impl Gce {
    pub(super) async fn insert(&self, request: &LaunchRequest) -> Result<Instance> {
        let (name, vm_id) = (labels::name(request), request.vm_id.to_string());
        let zone = format!("projects/{}/zones/{}", self.settings.project, request.zone);
        let [image, template] = self.settings.source_for(&request.vm_type.name);
        let properties = self.template_of(&request.vm_type).await?;
        let (body, request_id) = (self.body(request, image, properties), request_id(request));
        let query = [
            Some(("requestId", &*request_id)),
            template.as_deref().map(|path| ("sourceInstanceTemplate", path)),
        ];
        let (path, query) =
            (format!("{zone}/instances"), query.into_iter().flatten().collect::<Vec<_>>());
        let outcome =
            match self.client.call(COMPUTE, Method::POST, &path, &query, Some(&body)).await {
                Ok(operation) => self.wait(&zone, operation, self.boot.user_data(request)).await,
                Err(failure) => Err(failure),
            };
        let provider_id = format!("{}/{name}", request.zone);
        // Google forgets a request id after a while. A repeated launch then fails because the instance's name is taken,
        // which shows that the first launch worked.
        if let Err(failure) = outcome
            && !matches!(failure.code.as_str(), "alreadyExists" | "RESOURCE_ALREADY_EXISTS")
        {
            return Err(failure.into());
        }
        Ok(match self.client.get::<Shown>(&self.path_of(&provider_id)?).await {
            Ok(Some(shown)) => shown.instance(&vm_id, self.settings.address),
            _ => Instance {
                vm_id: vm_id.into(),
                provider_id: provider_id.into(),
                state: InstanceState::Starting,
                address: "".into(),
            },
        })
    }

    async fn wait(
        &self,
        zone: &str,
        mut operation: Value,
        user_data: Option<String>,
    ) -> Result<(), Failure> {
        let name = operation["name"].as_str().ok_or_else(|| {
            ErrorKind::Unknown.error("Google answered a launch with no operation")
        })?;
        let (path, mut pause) = (format!("{zone}/operations/{name}/wait"), Duration::ZERO);
        while operation["status"] != "DONE" {
            tokio::time::sleep(std::mem::replace(&mut pause, WAIT_PAUSE)).await;
            match self.client.call(COMPUTE, Method::POST, &path, &[], None).await {
                Ok(newer) => operation = newer,
                Err(failure) if failure.error.kind == ErrorKind::Throttled => {}
                // The outcome is unknown, because the operation goes on even though we could not get its result.
                Err(failure) => return Err(ErrorKind::Unknown.error(failure.error).into()),
            }
        }
        let error = &operation["error"]["errors"][0];
        let Some(code) = error["code"].as_str() else { return Ok(()) };
        let status = operation["httpErrorStatusCode"].as_u64().unwrap_or(500) as u16;
        let message =
            without_secrets(error["message"].as_str().unwrap_or_default(), user_data.as_deref());
        Err(failure("the launch", status, code, &message))
    }

    /// The properties of a type's template, if it has one.
    pub(super) async fn template_of(&self, vm_type: &VmType) -> Result<Option<Value>> {
        let [image, Some(path)] = self.settings.source_for(&vm_type.name) else { return Ok(None) };
        self.template(&path, image.is_some()).await.map(Some)
    }

    /// Fetches an instance template's properties, and caches them because they never change. A template whose disks
    /// would outlive the VM is refused, unless the launch replaces them (`has_own_disk`).
    async fn template(&self, path: &str, has_own_disk: bool) -> Result<Value> {
        let known = self.templates.lock().get(path).cloned();
        let properties = match known {
            Some(properties) => properties,
            None => {
                let lacking = || {
                    ErrorKind::Invalid.error(format!(
                        "there is no template {path}; set instance_template to one that there is"
                    ))
                };
                self.client.get::<Value>(path).await?.ok_or_else(lacking)?["properties"].clone()
            }
        };
        self.templates.lock().insert(path.into(), properties.clone());
        let stays =
            |disk: &Value| disk.get("initializeParams").is_some() && disk["autoDelete"] != true;
        if !has_own_disk
            && properties["disks"].as_array().is_some_and(|disks| disks.iter().any(stays))
        {
            return Err(ErrorKind::Invalid.error(format!("{path} makes a disk that would stay, and be billed, after its VM; use a template with auto-delete on every disk")));
        }
        Ok(properties)
    }

    /// Builds the body of an insert request. Google lays it over the template's `properties`, and any list in the body
    /// replaces the template's whole list.
    fn body(
        &self,
        request: &LaunchRequest,
        image: Option<String>,
        properties: Option<Value>,
    ) -> Value {
        let (settings, vm_type, zone) = (&self.settings, &request.vm_type, &request.zone);
        let labels = labels::of_launch(request, &settings.labels);
        let mut body = json!({
            "name": labels::name(request),
            "machineType": format!("zones/{zone}/machineTypes/{}", instance_type(vm_type)),
            "labels": labels,
            "deletionProtection": false,
            // A VM that restarted after a failure would have lost its jobs, and nobody would be told.
            "scheduling": {"automaticRestart": false, "provisioningModel": if vm_type.spot { "SPOT" } else { "STANDARD" }},
        });
        let gpus = vm_type.capacity.get(&"gpu".into()).millis().div_ceil(1000);
        if vm_type.spot || gpus > 0 {
            body["scheduling"]["onHostMaintenance"] = "TERMINATE".into();
        }
        if vm_type.spot || settings.lifetime.is_some() {
            body["scheduling"]["instanceTerminationAction"] = "DELETE".into();
        }
        let lifetime = settings.lifetime.map(|it| json!({"seconds": it.as_secs().to_string()}));
        set(&mut body["scheduling"], "maxRunDuration", lifetime);
        if let Some(gpu) = settings.types.get(&vm_type.name).and_then(|own| own.gpu_type.as_ref()) {
            body["guestAccelerators"] = json!([{"acceleratorType": format!("zones/{zone}/acceleratorTypes/{gpu}"), "acceleratorCount": gpus}]);
        }
        if let Some(image) = image {
            let mut disk = json!({"sourceImage": image, "labels": labels});
            let (size, kind) = (settings.boot_disk_size, settings.boot_disk_type.as_ref());
            set(&mut disk, "diskSizeGb", size.map(|size| size.gib().to_string()));
            set(&mut disk, "diskType", kind.map(|it| format!("zones/{zone}/diskTypes/{it}")));
            body["disks"] = json!([{"boot": true, "autoDelete": true, "initializeParams": disk}]);
        }
        if properties.is_none() || settings.network.is_some() || settings.subnetwork.is_some() {
            body["networkInterfaces"] = json!([self.interface(zone)]);
        } else if let Some(mut interfaces) =
            properties.as_ref().and_then(|it| it["networkInterfaces"].as_array().cloned())
            && let Some(Value::Object(first)) = interfaces.first_mut()
            && settings.has_public_addresses()
            && !first.contains_key("accessConfigs")
        {
            first.insert("accessConfigs".into(), self.interface(zone)["accessConfigs"].take());
            body["networkInterfaces"] = interfaces.into();
        }
        let scopes = ["https://www.googleapis.com/auth/cloud-platform"];
        let accounts = |email| json!([{"email": email, "scopes": scopes}]);
        set(&mut body, "serviceAccounts", settings.service_account.as_ref().map(accounts));
        let tags = Some(&settings.network_tags).filter(|tags| !tags.is_empty());
        set(&mut body, "tags", tags.map(|tags| json!({"items": tags})));
        let items = self.metadata(request, properties.as_ref());
        set(&mut body, "metadata", items.map(|items| json!({"items": items})));
        body
    }

    pub(super) fn interface(&self, zone: &str) -> Value {
        let (settings, mut interface) = (&self.settings, json!({}));
        let network =
            settings.network.as_deref().or(settings.subnetwork.is_none().then_some("default"));
        set(&mut interface, "network", network.map(|name| settings.path("global/networks", name)));
        let subnetworks = format!("regions/{}/subnetworks", region_of(zone));
        let subnetwork = settings.subnetwork.as_ref().map(|name| settings.path(&subnetworks, name));
        set(&mut interface, "subnetwork", subnetwork);
        let is_public = settings.has_public_addresses();
        set(
            &mut interface,
            "accessConfigs",
            is_public.then(|| json!([{"type": "ONE_TO_ONE_NAT"}])),
        );
        interface
    }

    /// A fingerprint of the settings that shape an instance. Zones and labels are left out.
    pub(super) fn launch_fingerprint(&self) -> u64 {
        let settings = &self.settings;
        let single = [
            ("image", settings.image.clone()),
            ("instance_template", settings.instance_template.clone()),
            ("network", settings.network.clone()),
            ("subnetwork", settings.subnetwork.clone()),
            ("boot_disk_size", settings.boot_disk_size.map(|size| size.gib().to_string())),
            ("boot_disk_type", settings.boot_disk_type.clone()),
            ("service_account", settings.service_account.clone()),
            ("user_data", self.boot.own.clone()),
            ("address", settings.has_public_addresses().then(String::new)),
            ("lifetime", settings.lifetime.map(|it| it.as_secs().to_string())),
        ];
        let tags = settings.network_tags.iter().map(|tag| ("network_tags", tag.clone()));
        let tags = tags.chain(
            settings.metadata.iter().map(|(key, value)| ("metadata", format!("{key}={value}"))),
        );
        let types = settings.types.iter().map(|(name, own)| own.digest(name));
        let set = single.into_iter().filter_map(|(key, value)| Some((key, value?)));
        Ssh::fingerprint(self.boot.ssh().as_deref(), fingerprint(set.chain(tags).chain(types)))
    }
}

fn set(object: &mut Value, key: &str, value: Option<impl Into<Value>>) {
    if let Some(value) = value {
        object[key] = value.into();
    }
}

/// A UUID for Google's `requestId`. A repeated launch gets the same one.
fn request_id(request: &LaunchRequest) -> String {
    let [a, b] = ["high", "low"].map(|half| format!("{:016x}", labels::attempt(request, half)));
    format!("{}-{}-4{}-8{}-{}", &a[..8], &a[8..12], &a[13..], &b[1..4], &b[4..])
}
