//! Creates a server. Its name is derived from the launch token and names are unique in a project, so a repeated launch
//! finds the first server.

use http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::servers::{One, Server};
use super::{Hetzner, project};
use crate::cloud::{instance_type, labels, parse};
use crate::{ErrorKind, Instance, LaunchRequest, Result, Ssh, fingerprint};

#[derive(Deserialize)]
struct Named {
    id: u64,
    name: String,
}

impl Hetzner {
    pub(super) async fn create(&self, request: &LaunchRequest) -> Result<Instance> {
        if self.client.is_on_reserve() {
            return Err(ErrorKind::Throttled.error(super::client::ON_RESERVE));
        }
        let (name, vm_id) = (labels::name(request), request.vm_id.to_string());
        let body = self.body(request, &name).await?;
        let server = match self.client.call(Method::POST, "servers", &[], Some(&body)).await {
            Ok(reply) => {
                let One { server, action } = parse("POST /servers", &reply)?;
                self.memory.note(server.id, |known| known.action = action["id"].as_u64());
                server
            }
            // Hetzner may check limits and stock before the name, so a repeated launch can also fail for lack of
            // capacity. Look for a server that the first attempt made.
            Err(failure)
                if failure.code == "uniqueness_error"
                    || failure.error.kind == ErrorKind::NoCapacity =>
            {
                let named = self.client.list::<Server>("servers", &[("name", &name)]).await;
                let (named, _) = named.map_err(|cause| {
                    ErrorKind::Unknown.error(format!("{}; then {}", failure.error, cause.error))
                })?;
                let is_it = |it: &Server| {
                    it.name == name && labels::vm_id(&it.labels, &request.scope) == Some(&vm_id)
                };
                named.into_iter().find(is_it).ok_or(failure.error)?
            }
            Err(failure) => return Err(failure.into()),
        };
        Ok(self.instance(&server, &vm_id))
    }

    async fn body(&self, request: &LaunchRequest, name: &str) -> Result<Value> {
        let settings = &self.settings;
        let mut labels = labels::of_launch(request, &settings.labels);
        labels.insert(project::LABEL.into(), self.project.lock().to_string());
        let mut body = json!({
            "name": name,
            "server_type": instance_type(&request.vm_type),
            "image": settings.image_for(&request.vm_type.name),
            "location": request.zone,
            "labels": labels,
            "start_after_create": true,
        });
        for (key, ids) in self.attachment_ids().await?.iter().filter(|(_, ids)| !ids.is_empty()) {
            let entry = |id| if *key == "firewalls" { json!({"firewall": id}) } else { json!(id) };
            body[key] = ids.iter().map(entry).collect();
        }
        if let Some(user_data) = self.boot.user_data(request) {
            body["user_data"] = user_data.into();
        }
        if settings.public_ipv4 == Some(false) {
            body["public_net"] = json!({"enable_ipv4": false, "enable_ipv6": true});
        }
        Ok(body)
    }

    /// The ids of the networks, firewalls and SSH keys to attach. Names are looked up once, and cached. The lookup
    /// comes before a server is created, so a failure here leaves no server behind.
    pub(super) async fn attachment_ids(&self) -> Result<&Vec<(&'static str, Vec<u64>)>> {
        let look_up = async || {
            let mut all = Vec::new();
            for (key, names) in self.settings.attachments() {
                let mut ids = Vec::new();
                for name in names {
                    ids.push(self.id_of(key, name).await?);
                }
                all.push((key, ids));
            }
            Ok(all)
        };
        self.attachments.get_or_try_init(look_up).await
    }

    pub(super) async fn id_of(&self, key: &str, name: &str) -> Result<u64> {
        if let Ok(id) = name.parse() {
            return Ok(id);
        }
        let (named, _) = self.client.list::<Named>(key, &[("name", name)]).await?;
        let lacking = || {
            ErrorKind::Invalid.error(format!(
                "{key} has {name:?}, which the project lacks; make it, or take it out"
            ))
        };
        named.iter().find(|it| it.name == name).map(|it| it.id).ok_or_else(lacking)
    }

    /// A fingerprint of the settings that shape a server. Locations and labels are left out.
    pub(super) fn launch_fingerprint(&self) -> u64 {
        let settings = &self.settings;
        let single = [
            ("image", settings.image.clone()),
            ("user_data", self.boot.own.clone()),
            ("public_ipv4", (settings.public_ipv4 == Some(false)).then(String::new)),
        ];
        let attached = settings
            .attachments()
            .into_iter()
            .flat_map(|(key, names)| names.iter().map(move |name| (key, name.clone())));
        let types = settings.types.iter().map(|(name, own)| own.digest(name));
        let set = single.into_iter().filter_map(|(key, value)| Some((key, value?)));
        Ssh::fingerprint(self.boot.ssh().as_deref(), fingerprint(set.chain(attached).chain(types)))
    }
}
