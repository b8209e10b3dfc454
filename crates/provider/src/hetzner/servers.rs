//! Servers as Hetzner shows them, and what this process remembers about each.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use fleetfit_core::{Name, Vm};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use tokio::time::Instant;

use super::Hetzner;
use crate::cloud::labels::{self, Labels};
use crate::{AddressKind, ErrorKind, Instance, InstanceState, Result, Scope, Sighting};

/// A server this young that is `off` counts as starting, because a new server is briefly `off` before its first start.
const FIRST_START: SignedDuration = SignedDuration::from_mins(3);
/// How long a server is remembered after it was last seen, in seconds.
const MEMORY_SECONDS: u64 = 3600;

#[derive(Deserialize)]
pub(super) struct Server {
    pub(super) id: u64,
    #[serde(default)]
    pub(super) name: String,
    status: String,
    pub(super) labels: Labels,
    #[serde(default)]
    created: String,
    #[serde(default)]
    public_net: Value,
    #[serde(default)]
    private_net: Value,
}

#[derive(Deserialize)]
pub(super) struct One {
    pub(super) server: Server,
    /// The action that is creating the server. Only the reply to its creation has this.
    #[serde(default)]
    pub(super) action: Value,
}

#[derive(Default)]
pub(super) struct Memory(Mutex<BTreeMap<u64, Known>>);

#[derive(Clone, Default)]
pub(super) struct Known {
    /// The id of the action that creates the server. `None` unless this process asked for the server.
    pub(super) action: Option<u64>,
    has_run: bool,
    pub(super) was_deleted: bool,
    /// Whether a successful listing has omitted the server since we deleted it.
    is_gone: bool,
    /// Whether a listing or a lookup has ever shown the server. If so, it cannot be missing merely for being too new.
    was_shown: bool,
    /// The server's labels in the latest listing. `None` if that listing omitted the server, or failed.
    pub(super) labels: Option<Labels>,
    heard: Option<Instant>,
}

impl Memory {
    pub(super) fn of(&self, id: u64) -> Known {
        self.0.lock().get(&id).cloned().unwrap_or_default()
    }

    pub(super) fn note(&self, id: u64, change: impl FnOnce(&mut Known)) {
        let mut all = self.0.lock();
        let known = all.entry(id).or_default();
        known.heard = Some(Instant::now());
        change(known);
    }

    fn forget_listing(&self) {
        self.0.lock().retain(|_, known| {
            known.labels = None;
            known.heard.is_some_and(|at| at.elapsed().as_secs() < MEMORY_SECONDS)
        });
    }
}

impl Hetzner {
    /// Lists the scope's servers, and returns how many requests that took.
    pub(super) async fn list_servers(&self, scope: &Scope) -> Result<(Vec<Instance>, u32)> {
        let selector =
            labels::of_scope(scope).map(|(key, value)| format!("{key}={value}")).join(",");
        let listed = self
            .client
            .list::<Server>("servers", &[("label_selector", &selector), ("sort", "id:asc")])
            .await;
        self.memory.forget_listing();
        let ((servers, requests), mut found) = (listed?, BTreeMap::new());
        for server in servers {
            // Any listed server may get deleted, so check its labels rather than trust Hetzner's selector.
            if let Some(vm_id) = labels::vm_id(&server.labels, scope) {
                found.insert(server.id, self.instance(&server, vm_id));
                self.memory.note(server.id, |known| {
                    (known.labels, known.was_shown) = (Some(server.labels), true)
                });
            }
        }
        for (id, known) in self.memory.0.lock().iter_mut() {
            known.is_gone = known.was_deleted && !found.contains_key(id);
        }
        Ok((found.into_values().collect(), requests))
    }

    /// Looks up one server. Ids are never reused, so the server is this VM even if its labels have changed.
    pub(super) async fn find_server(&self, vm_id: &str, id: u64) -> Result<Sighting> {
        if self.memory.of(id).is_gone {
            return Ok(Sighting::Gone(Name::default()));
        } else if self.client.is_on_reserve() {
            return Err(ErrorKind::Unknown.error(super::client::ON_RESERVE));
        }
        self.questions.fetch_add(1, Relaxed);
        if let Some(server) = self.server(id).await? {
            let instance = self.instance(&server, vm_id);
            let reason = (instance.state == InstanceState::Stopping)
                .then(|| format!("its status is {}", server.status));
            return Ok(Sighting::Present(instance, reason.unwrap_or_default().into()));
        }
        let known = self.memory.of(id);
        Ok(match self.why_not_made(&known).await {
            Some(reason) => Sighting::Gone(reason),
            None if known.was_shown => Sighting::Gone(Name::default()),
            None => Sighting::Absent,
        })
    }

    pub(super) async fn public_address_of(&self, vm: &Vm, id: u64) -> Result<Option<Name>> {
        if self.settings.address != Some(AddressKind::Private) {
            return Ok(Some(vm.address.clone()));
        } else if self.client.is_on_reserve() {
            return Err(ErrorKind::Unknown.error(super::client::ON_RESERVE));
        }
        self.questions.fetch_add(1, Relaxed);
        let server = self.server(id).await?.ok_or_else(|| crate::not_shown(vm))?;
        Ok(server.public_net["ipv4"]["ip"].as_str().map(Name::from))
    }

    async fn why_not_made(&self, known: &Known) -> Option<Name> {
        let action = known.action.filter(|_| !known.has_run)?;
        let reply: Value = self.client.get(&format!("actions/{action}"), &[]).await.ok()?;
        let [code, message] = ["code", "message"].map(|key| reply["action"]["error"][key].as_str());
        Some(crate::one_line(&format!("{}: {}", code?, message?)).into())
    }

    /// Fetches one server. `None` if Hetzner does not know the id.
    pub(super) async fn server(&self, id: u64) -> Result<Option<Server>> {
        match self.client.get::<One>(&format!("servers/{id}"), &[]).await {
            Ok(one) => {
                self.memory.note(id, |known| known.was_shown = true);
                Ok(Some(one.server))
            }
            Err(failure) if failure.code == "not_found" => Ok(None),
            Err(failure) => Err(failure.into()),
        }
    }

    pub(super) fn instance(&self, server: &Server, vm_id: &str) -> Instance {
        let address = match self.settings.address {
            Some(AddressKind::Private) => {
                let first = self.attachments.get().and_then(|all| all[0].1.first());
                let mut networks = server.private_net.as_array().into_iter().flatten();
                let own = networks.find(|it| it["network"].as_u64().as_ref() == first);
                own.unwrap_or(&server.private_net[0])["ip"].as_str()
            }
            _ => server.public_net["ipv4"]["ip"].as_str(),
        };
        let is_new = || {
            let known = self.memory.of(server.id);
            let is_young = server
                .created
                .parse()
                .is_ok_and(|at| Timestamp::now().duration_since(at) < FIRST_START);
            !known.has_run && (known.action.is_some() || is_young)
        };
        let state = match server.status.as_str() {
            "running" | "migrating" if address.is_some() => InstanceState::Running,
            "off" if is_new() => InstanceState::Starting,
            "off" | "stopping" | "deleting" | "rebuilding" => InstanceState::Stopping,
            // `unknown` and any unfamiliar status count as starting, so that they never cause jobs to be
            // reported as lost.
            _ => InstanceState::Starting,
        };
        self.memory.note(server.id, |known| known.has_run |= state == InstanceState::Running);
        Instance {
            vm_id: vm_id.into(),
            provider_id: server.id.to_string().into(),
            state,
            address: address.unwrap_or_default().into(),
        }
    }
}
