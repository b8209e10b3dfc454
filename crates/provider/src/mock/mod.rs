//! A pretend cloud. Its VMs cost nothing and run nothing, and their addresses lead nowhere.

mod cloud;
mod log;
mod settings;

use std::path::Path;
use std::sync::Arc;

use fleetfit_core::{Name, Vm};
use parking_lot::Mutex;

use crate::{ErrorKind, Instance, LaunchRequest, Notice, Provider, Result, Scope, Sighting};
use cloud::{Cloud, number_of};
use log::Log;
use settings::Offering;
pub use settings::{Faults, MockSettings};

pub struct Mock(Mutex<Cloud>);

impl Mock {
    /// A cloud that lasts as long as the process.
    pub fn new(settings: MockSettings) -> Self {
        Self(Mutex::new(Cloud::new(settings)))
    }

    /// A cloud that keeps its VMs in a file, and so outlives the daemon.
    pub fn open(settings: MockSettings, path: &Path) -> std::io::Result<Self> {
        let mut mock = Self::read(settings, path)?;
        let cloud = mock.0.get_mut();
        cloud.log = Some(Log::create(path, &cloud.machines, cloud.last_number)?);
        Ok(mock)
    }

    /// A copy of the cloud in a file. It leaves the file alone.
    pub fn read(settings: MockSettings, path: &Path) -> std::io::Result<Self> {
        let mut mock = Self::new(settings);
        let cloud = mock.0.get_mut();
        (cloud.machines, cloud.last_number) = Log::read(path)?;
        Ok(mock)
    }

    pub fn set_settings(&self, settings: MockSettings) {
        self.0.lock().settings = settings;
    }

    /// Takes on the VMs that a fleet's records say exist, already running.
    pub fn adopt(&self, fleet_id: &Name, vms: &[Arc<Vm>]) -> Result<()> {
        let mut cloud = self.0.lock();
        vms.iter().try_for_each(|vm| cloud.adopt(fleet_id, vm))
    }

    pub fn set_faults(&self, faults: Faults) {
        self.0.lock().settings.faults = faults;
    }

    /// Every VM that exists, in any scope, whatever a listing would say.
    pub fn instances(&self) -> Vec<Instance> {
        let cloud = self.0.lock();
        let now = cloud.now();
        cloud.machines.values().filter_map(|machine| machine.at(now)).collect()
    }

    /// How many VMs were ever launched.
    pub fn launched(&self) -> u64 {
        self.0.lock().last_number
    }

    /// Takes a VM away without notice.
    pub fn reclaim(&self, provider_id: &str) -> Result<()> {
        number_of(provider_id).map_or(Ok(()), |number| self.0.lock().store(number, None))
    }

    /// The VM answers no more probes, though it is listed as running.
    pub fn freeze(&self, provider_id: &str) {
        let mut cloud = self.0.lock();
        if let Some(machine) = number_of(provider_id).and_then(|n| cloud.machines.get_mut(&n)) {
            machine.frozen = true;
        }
    }

    /// Gives notice about a VM, from now on.
    pub fn announce(&self, notice: Notice) {
        self.0.lock().notices.push(notice);
    }

    /// What can happen to any call on its way to the cloud.
    async fn travel(&self) -> Result<()> {
        let delay = self.0.lock().settings.faults.call_delay;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let mut cloud = self.0.lock();
        cloud.fail(|faults| faults.lost_request, ErrorKind::Unknown, "lost the request")?;
        cloud.fail(|faults| faults.throttled, ErrorKind::Throttled, "is throttling calls")
    }

    fn reply(&self) -> Result<()> {
        self.0.lock().fail(|faults| faults.lost_reply, ErrorKind::Unknown, "lost the reply")
    }
}

#[async_trait::async_trait]
impl Provider for Mock {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        self.travel().await?;
        let offering =
            Offering { vm_type: request.vm_type.name.clone(), zone: request.zone.clone() };
        if offering.is_in(&self.0.lock().settings.faults.hung) {
            std::future::pending::<()>().await;
        }
        let instance = self.0.lock().launch(request, offering)?;
        if self.0.lock().strikes(|faults| faults.hung_launch) {
            std::future::pending::<()>().await;
        }
        self.reply().map(|()| instance)
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        self.travel().await?;
        self.0.lock().list(scope)
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        self.travel().await?;
        self.0.lock().terminate(scope, vm_id, provider_id)?;
        self.reply()
    }

    fn zones(&self) -> Vec<Name> {
        self.0.lock().settings.zones.clone()
    }

    fn is_idempotent(&self) -> bool {
        self.0.lock().settings.idempotent
    }

    async fn find(&self, _scope: &Scope, _vm_id: &str, provider_id: &str) -> Result<Sighting> {
        if !self.0.lock().settings.finds_by_id {
            return Ok(Sighting::CannotAsk);
        }
        self.travel().await?;
        Ok(self.0.lock().find(provider_id))
    }

    async fn can_find(&self) -> bool {
        let finds_by_id = self.0.lock().settings.finds_by_id;
        finds_by_id && self.travel().await.is_ok()
    }

    fn may_terminate(&self) -> bool {
        !self.0.lock().settings.faults.no_terminations
    }

    async fn notices(&self, _scope: &Scope, _vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        Ok(self.0.lock().notices.clone())
    }

    /// Nothing is dialled: a mock VM answers on every port from the moment that it is ready.
    async fn probe(&self, address: &str, _port: u16) -> Result<(), String> {
        let answers = self.0.lock().answers(address);
        answers.then_some(()).ok_or_else(|| format!("probing {address:?} timed out"))
    }
}
