//! Servers on Hetzner Cloud.

mod catalog;
mod client;
mod exam;
mod launch;
mod project;
mod servers;
mod settings;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fleetfit_core::{Name, Quoted, Vm, VmType};
use http::Method;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::cloud::{Boot, Denial, labels};
use crate::cloud_init::Part;
use crate::exam::Examine;
use crate::{
    Catalog, ErrorKind, Instance, LaunchRequest, Provider, Result, Scope, Sighting, Ssh, Wanted,
};
use client::Client;
use servers::Memory;
pub use settings::HetznerSettings;

const USER_DATA_BYTES: usize = 32 << 10;

pub struct Hetzner {
    settings: HetznerSettings,
    client: Client,
    boot: Boot,
    /// The name by which fleetfit knows the token's project. See [`project`].
    project: Mutex<Name>,
    attachments: OnceCell<Vec<(&'static str, Vec<u64>)>>,
    memory: Memory,
    denial: Denial,
    /// How many requests the last successful listing took.
    pages: AtomicU32,
    /// How many servers were looked up by id since the last pause between listings. The next pause is
    /// longer to make up for those requests.
    questions: AtomicU32,
}

impl Hetzner {
    /// Creates a provider whose servers get the SSH access in `ssh`, if any. This reads the token and the user data,
    /// but makes no call to Hetzner.
    pub fn new(settings: HetznerSettings, ssh: Option<Arc<Ssh>>) -> Result<Self> {
        settings.validate().map_err(|problem| ErrorKind::Invalid.error(problem))?;
        let client = Client::new(&settings)?;
        let (text, file) = (settings.user_data.as_ref(), settings.user_data_file.as_deref());
        let mend = Part::script("00-fleetfit", include_str!("renew-root.sh"));
        let boot = Boot::new(text, file, settings.lifetime, (ssh, mend), USER_DATA_BYTES)?;
        let project = Name::from(project::name_of(&client));
        let (attachments, memory, denial, pages, questions) = Default::default();
        Ok(Self {
            settings,
            client,
            boot,
            project: project.into(),
            attachments,
            memory,
            denial,
            pages,
            questions,
        })
    }
}

#[async_trait::async_trait]
impl Provider for Hetzner {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        self.create(request).await
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        let (listed, requests) = self.list_servers(scope).await?;
        self.pages.store(requests, Relaxed);
        self.denial.review(&listed);
        Ok(listed)
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        let id = server_id(provider_id)?;
        // Use the labels from the latest listing if possible, to save a request.
        let labels = match self.memory.of(id).labels {
            Some(labels) => Some(labels),
            None => self.server(id).await?.map(|server| server.labels),
        };
        let Some(labels) = labels else { return Ok(()) };
        if labels::vm_id(&labels, scope) != Some(vm_id) {
            return Err(labels::not_ours(provider_id, scope, vm_id));
        }
        match self.client.call(Method::DELETE, &format!("servers/{id}"), &[], None).await {
            Ok(_) => {
                self.denial.set(None);
                self.memory.note(id, |known| known.was_deleted = true);
            }
            Err(failure) if failure.code == "not_found" => {}
            Err(failure) => {
                if matches!(failure.code.as_str(), "token_readonly" | "forbidden") {
                    self.denial.set(Some(provider_id));
                }
                return Err(failure.into());
            }
        }
        Ok(())
    }

    async fn check(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Result<()> {
        self.list(scope).await?;
        self.rehearse(vm_types).await
    }

    fn zones(&self) -> Vec<Name> {
        self.settings.locations.clone()
    }

    fn is_idempotent(&self) -> bool {
        true
    }

    async fn find(&self, _scope: &Scope, vm_id: &str, provider_id: &str) -> Result<Sighting> {
        self.find_server(vm_id, server_id(provider_id)?).await
    }

    async fn public_address(&self, _scope: &Scope, vm: &Vm) -> Result<Option<Name>> {
        self.public_address_of(vm, server_id(vm.provider_id().map_or("", |id| id))?).await
    }

    async fn can_find(&self) -> bool {
        // Lookups by id take far more requests than a listing, so stop them when the allowance is nearly used up.
        !self.client.is_on_reserve() && self.server(1).await.is_ok()
    }

    fn may_terminate(&self) -> bool {
        !self.denial.stands()
    }

    async fn identify(&self, expected: Option<&Name>) -> Result<Option<Name>> {
        self.vouch(expected).await.map(Some)
    }

    fn examiner(&self) -> Option<&dyn Examine> {
        Some(self)
    }

    fn launch_settings(&self) -> u64 {
        self.launch_fingerprint()
    }

    fn ssh(&self) -> Option<Arc<Ssh>> {
        self.boot.ssh()
    }

    fn credentials(&self) -> u64 {
        self.client.token_digest()
    }

    fn pause_between_listings(&self) -> Duration {
        self.client.pause_after(self.pages.load(Relaxed) + self.questions.swap(0, Relaxed))
    }

    async fn catalog(&self, wanted: Wanted<'_>) -> Result<Catalog> {
        self.server_types(wanted).await
    }
}

fn server_id(provider_id: &str) -> Result<u64> {
    let problem =
        |_| ErrorKind::Invalid.error(format!("{} is not a server's id", Quoted(provider_id)));
    provider_id.parse().map_err(problem)
}
