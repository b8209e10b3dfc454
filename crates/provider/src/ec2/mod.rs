//! VMs on Amazon EC2, through its Query API.

mod catalog;
mod client;
pub(crate) mod credentials;
mod exam;
mod failure;
mod find;
mod launch;
mod notices;
mod options;
mod permissions;
mod reply;
mod services;
mod settings;
mod tags;
mod terminate;
mod topic;
mod transport;
mod user_data;
mod validate;

use std::collections::BTreeMap;
use std::sync::Arc;

use aws_credential_types::provider::ProvideCredentials;
use fleetfit_core::{Name, Price, Vm, VmType};
use parking_lot::Mutex;

use crate::cloud::instance_type;
use crate::cloud_init::Part;
use crate::exam::{Examine, Finding};
pub use crate::{AddressKind, UserData};
use crate::{
    Catalog, ErrorKind, Instance, LaunchRequest, Notice, Provider, Result, Scope, Sighting, Ssh,
    Wanted,
};
use client::Client;
use credentials::Source;
pub use options::{CpuCredits, Ec2Options};
use permissions::Permissions;
pub use settings::Ec2Settings;
use terminate::Newborns;
use transport::Query;

/// The most pages that one listing may take. EC2 cuts results into pages before it filters them, so even a small pool
/// can take many pages in a large account.
const MAX_PAGES: u32 = 1000;

pub struct Ec2 {
    settings: Ec2Settings,
    options: Ec2Options,
    /// A cache of root device names, by image id.
    root_devices: Mutex<BTreeMap<String, String>>,
    /// The operator's user data, in base64. It is read only once, because a repeated launch must send the
    /// same parameters.
    user_data: Option<String>,
    /// The pool's SSH access, if it has any, and `user_data` as a MIME part to send together with the SSH set-up.
    ssh: Option<(Arc<Ssh>, Option<Part>)>,
    client: Client,
    newborns: Newborns,
    /// The last instance that the IAM policy did not let us terminate. `None` after any successful termination.
    denied_termination: Mutex<Option<Name>>,
    permissions: Permissions,
}

impl Ec2 {
    /// Creates a provider that uses AWS's standard credential chain. This makes no call to AWS, so a daemon can start
    /// while AWS is unreachable.
    pub async fn connect(settings: Ec2Settings) -> Result<Self> {
        Self::connect_with(settings, Ec2Options::default()).await
    }

    /// Like [`Ec2::connect`], with further options.
    pub async fn connect_with(settings: Ec2Settings, options: Ec2Options) -> Result<Self> {
        let source = Source::standard(&settings.region);
        Self::new(settings, options, source).await
    }

    /// Creates a provider that takes its credentials from `provider` alone, and never from the standard chain.
    pub async fn with_credentials(
        settings: Ec2Settings,
        provider: impl ProvideCredentials + 'static,
    ) -> Result<Self> {
        Self::new(settings, Ec2Options::default(), Source::Given(Box::new(provider))).await
    }

    /// Adds SSH access, which each launch then sends together with the configured user data.
    pub fn with_ssh(mut self, ssh: Option<Arc<Ssh>>) -> Result<Self> {
        self.ssh = ssh.map(|ssh| self.prepare_ssh(ssh)).transpose()?;
        Ok(self)
    }

    /// The id of the AWS account that the VMs are in. Only `identify` can change it.
    pub async fn account(&self) -> Result<Name> {
        self.client.account().await
    }

    async fn new(settings: Ec2Settings, options: Ec2Options, source: Source) -> Result<Self> {
        settings.validate_with(&options).map_err(|problem| ErrorKind::Invalid.error(problem))?;
        let user_data = user_data::read(&settings, options.lifetime).await?;
        let client = Client::new(&settings, source);
        Ok(Self {
            settings,
            options,
            root_devices: Mutex::default(),
            user_data,
            ssh: None,
            client,
            newborns: Newborns::default(),
            denied_termination: Mutex::default(),
            permissions: Permissions::default(),
        })
    }
}

#[async_trait::async_trait]
impl Provider for Ec2 {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        self.run_instance(request).await
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        let filters =
            tags::of_scope(scope).map(|(key, value)| (format!("tag:{key}"), value.as_str()));
        let found = self.instances_with(&filters).await?;
        // Any listed instance may get terminated, so check its tags rather than trust EC2's filter.
        let ours = found.iter().filter(|shown| shown.owner.is_in(scope));
        let listed: Vec<_> = ours.map(|shown| shown.instance(self.settings.address)).collect();
        self.review_denial(&listed).await;
        Ok(listed)
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        self.terminate_if_ours(scope, vm_id, provider_id).await
    }

    async fn check(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Result<()> {
        self.list(scope).await?;
        for vm_type in vm_types {
            self.rehearse(scope, vm_type).await?;
        }
        // This is called only to log the warning about missing permissions. A pool works without notices.
        _ = self.gather_notices(&[]).await;
        Ok(())
    }

    fn zones(&self) -> Vec<Name> {
        self.settings.subnets.clone()
    }

    fn is_idempotent(&self) -> bool {
        true
    }

    async fn find(&self, _scope: &Scope, vm_id: &str, provider_id: &str) -> Result<Sighting> {
        self.find_instance(vm_id, provider_id).await
    }

    async fn public_address(&self, _scope: &Scope, vm: &Vm) -> Result<Option<Name>> {
        if self.settings.address == AddressKind::Public {
            return Ok(Some(vm.address.clone()));
        }
        let shown = self.describe(vm.provider_id().map_or("", |id| id)).await?;
        let address =
            shown.ok_or_else(|| crate::not_shown(vm))?.instance(AddressKind::Public).address;
        Ok(Some(address).filter(|address| !address.is_empty()))
    }

    async fn can_find(&self) -> bool {
        self.answers_by_id().await
    }

    fn may_terminate(&self) -> bool {
        self.denied_termination.lock().is_none()
    }

    async fn notices(&self, _scope: &Scope, vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        self.gather_notices(vms).await
    }

    async fn identify(&self, expected: Option<&Name>) -> Result<Option<Name>> {
        if let Some(expected) = expected {
            self.client.require_account(expected).await;
            if let Some(set) = self.settings.account.as_ref().filter(|set| *set != expected) {
                return Err(ErrorKind::Invalid.error(format!(
                    "account is set to {set}, but the pool's VMs are in account {expected}; set it \
                     back, and shut the pool down before changing it"
                )));
            }
        }
        self.account().await.map(Some)
    }

    fn ssh(&self) -> Option<Arc<Ssh>> {
        self.ssh.as_ref().map(|(ssh, _)| ssh.clone())
    }

    async fn catalog(&self, wanted: Wanted<'_>) -> Result<Catalog> {
        self.instance_types(wanted).await
    }

    async fn spot_prices(&self, vm_types: &[Arc<VmType>]) -> Result<BTreeMap<Name, Price>> {
        let prices = self
            .spot_market(&vm_types.iter().map(|it| instance_type(it)).collect::<Vec<_>>())
            .await?;
        Ok(vm_types
            .iter()
            .filter_map(|it| Some((it.name.clone(), *prices.get(instance_type(it))?)))
            .collect())
    }

    fn expiry(&self) -> Option<Finding> {
        self.client.expiry()
    }

    fn examiner(&self) -> Option<&dyn Examine> {
        Some(self)
    }

    async fn console(&self, provider_id: &str) -> Result<Option<String>> {
        self.console_output(provider_id).await.map(Some)
    }

    fn launch_settings(&self) -> u64 {
        Ssh::fingerprint(self.ssh().as_deref(), self.launch_fingerprint())
    }
}
