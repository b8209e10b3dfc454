//! A pretend cloud. Its VMs cost nothing and run nothing, and their addresses lead nowhere.

mod cloud;
mod log;
mod settings;
mod unwritten;

use std::path::Path;
use std::sync::Arc;

use fleetfit_core::{Name, Vm};
use parking_lot::Mutex;

use crate::{ErrorKind, Instance, LaunchRequest, Notice, Provider, Result, Scope, Sighting};
use cloud::{Cloud, number_of};
use log::Log;
use settings::Offering;
pub use settings::{Faults, MockSettings};
use unwritten::Unwritten;

pub struct Mock {
    cloud: Mutex<Cloud>,
    /// The cloud's file, if it has one. Calls lock it one at a time, and each writes the pending changes of all calls.
    log: Option<Arc<tokio::sync::Mutex<Log>>>,
}

impl Mock {
    /// A cloud that lasts as long as the process.
    pub fn new(settings: MockSettings) -> Self {
        Self { cloud: Mutex::new(Cloud::new(settings)), log: None }
    }

    /// A cloud that keeps its VMs in a file, and so outlives the daemon.
    pub fn open(settings: MockSettings, path: &Path) -> std::io::Result<Self> {
        let mut cloud = Cloud::new(settings);
        cloud.unwritten = Some(Unwritten::after(Log::read(path, &mut cloud)?));
        Ok(Self { cloud: Mutex::new(cloud), log: Some(Arc::new(Log::open(path)?.into())) })
    }

    /// Loads a copy of the cloud that a file holds. Changes to the copy are not written to the file.
    pub fn read(settings: MockSettings, path: &Path) -> std::io::Result<Self> {
        let mut cloud = Cloud::new(settings);
        Log::read(path, &mut cloud)?;
        Ok(Self { cloud: Mutex::new(cloud), log: None })
    }

    pub fn set_settings(&self, settings: MockSettings) {
        self.cloud.lock().settings = settings;
    }

    /// Adds the VMs that a fleet's records say exist, as already running.
    pub fn adopt(&self, fleet_id: &Name, vms: &[Arc<Vm>]) -> Result<()> {
        vms.iter().for_each(|vm| self.cloud.lock().adopt(fleet_id, vm));
        self.save_now()
    }

    pub fn set_faults(&self, faults: Faults) {
        self.cloud.lock().settings.faults = faults;
    }

    /// Every VM that exists, in any scope, whatever a listing would say.
    pub fn instances(&self) -> Vec<Instance> {
        let cloud = self.cloud.lock();
        let now = cloud.now();
        cloud.machines.values().filter_map(|machine| machine.at(now)).collect()
    }

    /// How many VMs were ever launched.
    pub fn launched(&self) -> u64 {
        self.cloud.lock().last_number
    }

    /// Takes a VM away without notice.
    pub fn reclaim(&self, provider_id: &str) -> Result<()> {
        number_of(provider_id).into_iter().for_each(|number| self.cloud.lock().store(number, None));
        self.save_now()
    }

    /// Makes a VM stop answering probes, while it is still listed as running.
    pub fn freeze(&self, provider_id: &str) {
        let mut cloud = self.cloud.lock();
        if let Some(machine) = number_of(provider_id).and_then(|n| cloud.machines.get_mut(&n)) {
            machine.frozen = true;
        }
    }

    /// Adds a notice, which every later call to [`Provider::notices`] returns.
    pub fn announce(&self, notice: Notice) {
        self.cloud.lock().notices.push(notice);
    }

    /// Applies the faults that can hit any call on its way to the cloud: delay, loss and throttling.
    async fn travel(&self) -> Result<()> {
        let delay = self.cloud.lock().settings.faults.call_delay;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let mut cloud = self.cloud.lock();
        cloud.fail(|faults| faults.lost_request, ErrorKind::Unknown, "lost the request")?;
        cloud.fail(|faults| faults.throttled, ErrorKind::Throttled, "is throttling calls")
    }

    /// Writes the pending changes, unless another call is writing to the file. The next write then includes them.
    fn save_now(&self) -> Result<()> {
        let log = self.log.as_ref().and_then(|log| log.try_lock().ok());
        log.map_or(Ok(()), |mut log| log.write(unwritten(&self.cloud)).map_err(unwritable))
    }

    /// Finishes a call that has changed something: saves the change, and then applies the `lost_reply` fault.
    async fn reply(&self) -> Result<()> {
        if let Some(log) = &self.log {
            let (mut log, changes) = (log.clone().lock_owned().await, unwritten(&self.cloud));
            if !changes.0.is_empty() {
                let written = tokio::task::spawn_blocking(move || log.write(changes)).await;
                if written.as_ref().is_err_and(|cause| cause.is_cancelled()) {
                    // The runtime is shutting down, so do not report an error about the file.
                    std::future::pending::<()>().await;
                }
                written.map_err(std::io::Error::other).flatten().map_err(unwritable)?;
            }
        }
        self.cloud.lock().fail(|faults| faults.lost_reply, ErrorKind::Unknown, "lost the reply")
    }
}

#[async_trait::async_trait]
impl Provider for Mock {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        self.travel().await?;
        let offering =
            Offering { vm_type: request.vm_type.name.clone(), zone: request.zone.clone() };
        if offering.is_in(&self.cloud.lock().settings.faults.hung) {
            std::future::pending::<()>().await;
        }
        let instance = self.cloud.lock().launch(request, offering)?;
        let hangs = self.cloud.lock().strikes(|faults| faults.hung_launch);
        let reply = self.reply().await;
        if hangs {
            std::future::pending::<()>().await;
        }
        reply.map(|()| instance)
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        self.travel().await?;
        self.cloud.lock().list(scope)
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        self.travel().await?;
        self.cloud.lock().terminate(scope, vm_id, provider_id)?;
        self.reply().await
    }

    fn zones(&self) -> Vec<Name> {
        self.cloud.lock().settings.zones.clone()
    }

    fn is_idempotent(&self) -> bool {
        self.cloud.lock().settings.idempotent
    }

    async fn find(&self, _scope: &Scope, _vm_id: &str, provider_id: &str) -> Result<Sighting> {
        if !self.cloud.lock().settings.finds_by_id {
            return Ok(Sighting::CannotAsk);
        }
        self.travel().await?;
        Ok(self.cloud.lock().find(provider_id))
    }

    async fn can_find(&self) -> bool {
        let finds_by_id = self.cloud.lock().settings.finds_by_id;
        finds_by_id && self.travel().await.is_ok()
    }

    fn may_terminate(&self) -> bool {
        !self.cloud.lock().settings.faults.no_terminations
    }

    async fn notices(&self, _scope: &Scope, _vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        Ok(self.cloud.lock().notices.clone())
    }

    /// Makes no real connection. A mock VM answers on every port from the moment that it is ready.
    async fn probe(&self, address: &str, _port: u16) -> Result<(), String> {
        let answers = self.cloud.lock().answers(address);
        answers.then_some(()).ok_or_else(|| format!("probing {address:?} timed out"))
    }
}

fn unwritten(cloud: &Mutex<Cloud>) -> (Vec<u8>, bool) {
    cloud.lock().unwritten.as_mut().map(Unwritten::take).unwrap_or_default()
}

fn unwritable(cause: std::io::Error) -> crate::Error {
    ErrorKind::Unknown.error(format!("the mock cloud cannot write its file: {cause}"))
}
