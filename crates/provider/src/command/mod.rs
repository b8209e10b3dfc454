//! A provider for any cloud. It runs a program of the user's, which speaks JSON on standard input and output.

mod notices;
mod protocol;
mod run;
mod settings;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fleetfit_core::{Name, Vm};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{
    ErrorKind, Instance, InstanceState, LaunchRequest, Notice, Provider, Result, Scope, Ssh,
    fingerprint,
};
use notices::Notices;
use protocol::{Launch, Launched, Listing, Terminate, Terminated};
pub use settings::CommandSettings;

const REPLY_BYTES: usize = 1 << 20;
/// The limit on a listing's size. It allows over 600 bytes for each of 100,000 VMs.
const LISTING_BYTES: usize = 64 << 20;
/// After this many different VMs in a row are refused termination, the credentials are taken to lack the permission.
/// One refusal is not enough, because that VM may be protected.
const REFUSALS_FOR_A_DENIAL: usize = 3;

#[derive(Debug)]
pub struct Command {
    settings: CommandSettings,
    notices: Notices,
    /// The provider ids whose termination was refused since the last success, up to `REFUSALS_FOR_A_DENIAL` of them.
    refused: Mutex<BTreeSet<Name>>,
    /// The public addresses in each pool's last listing, by pool and then by provider id.
    public_addresses: Mutex<BTreeMap<Name, BTreeMap<Name, Name>>>,
    ssh: Option<Arc<Ssh>>,
}

impl Command {
    pub fn new(settings: CommandSettings) -> Self {
        let (notices, refused, public_addresses) = Default::default();
        Self { settings, notices, refused, public_addresses, ssh: None }
    }

    /// Adds SSH access, which each launch request then carries in its `user_data` field.
    pub fn with_ssh(self, ssh: Option<Arc<Ssh>>) -> Self {
        Self { ssh, ..self }
    }

    async fn call<Reply: DeserializeOwned + Send + 'static>(
        &self,
        verb: &str,
        request: &(impl Serialize + Sync),
        reply_bytes: usize,
    ) -> Result<Reply> {
        let mut input = serde_json::to_vec(request).map_err(|e| ErrorKind::Invalid.error(e))?;
        // A shell's `read` fails on a line that does not end in a newline.
        input.push(b'\n');
        let output = run::run(&self.settings.command, verb, &input, reply_bytes).await?;
        // A large listing takes long enough to parse that it would hold up other tasks.
        let reply = tokio::task::spawn_blocking(move || protocol::reply(&output));
        reply.await.map_err(|cause| ErrorKind::Unknown.error(cause))?
    }
}

#[async_trait::async_trait]
impl Provider for Command {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        let launch = Launch::new(request, self.ssh.as_ref().map(|ssh| ssh.user_data(request)));
        let Launched { provider_id } = self.call("launch", &launch, REPLY_BYTES).await?;
        Ok(Instance {
            vm_id: request.vm_id.to_string().into(),
            provider_id,
            state: InstanceState::Starting,
            address: "".into(),
        })
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        let Listing { vms } = self.call("list", scope, LISTING_BYTES).await?;
        self.notices.replace(scope, &vms);
        let public = vms.iter().filter(|vm| !vm.public_address.is_empty());
        let public = public.map(|vm| (vm.provider_id.clone(), vm.public_address.clone()));
        self.public_addresses.lock().insert(scope.pool.clone(), public.collect());
        Ok(vms.into_iter().map(Instance::from).collect())
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        let request = Terminate { scope, vm_id, provider_id };
        let outcome = self.call("terminate", &request, REPLY_BYTES).await;
        let mut refused = self.refused.lock();
        match &outcome {
            Ok(Terminated {}) => refused.clear(),
            Err(error)
                if error.kind == ErrorKind::Invalid && refused.len() < REFUSALS_FOR_A_DENIAL =>
            {
                refused.insert(provider_id.into());
            }
            Err(_) => {}
        }
        outcome.map(drop)
    }

    fn may_terminate(&self) -> bool {
        self.refused.lock().len() < REFUSALS_FOR_A_DENIAL
    }

    async fn notices(&self, scope: &Scope, vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        Ok(self.notices.about(scope, vms))
    }

    async fn public_address(&self, scope: &Scope, vm: &Vm) -> Result<Option<Name>> {
        let all = self.public_addresses.lock();
        let listed = all.get(&scope.pool).ok_or_else(|| crate::not_shown(vm))?;
        Ok(Some(vm.provider_id().and_then(|id| listed.get(id)).unwrap_or(&vm.address).clone()))
    }

    fn ssh(&self) -> Option<Arc<Ssh>> {
        self.ssh.clone()
    }

    fn launch_settings(&self) -> u64 {
        let own = fingerprint(self.settings.command.iter().map(|word| ("command", word)));
        Ssh::fingerprint(self.ssh.as_deref(), own)
    }
}
