//! A pretend cloud. Its VMs cost nothing and run nothing, and their addresses lead nowhere.

mod log;
mod settings;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fleetfit_core::{Name, Vm, VmId};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{ErrorKind, Instance, InstanceState, LaunchRequest, Provider, Result, Scope};
use log::Log;
pub use settings::{Faults, MockSettings};

pub struct Mock(Mutex<Cloud>);

struct Cloud {
    settings: MockSettings,
    rng: StdRng,
    machines: Machines,
    last_number: u64,
    log: Option<Log>,
    /// The same moment as time since the Unix epoch, and on tokio's clock, which tests can pause.
    start: (Duration, Instant),
}

/// By number. Boxed, since the map's nodes stay half empty when keys only rise.
type Machines = BTreeMap<u64, Box<Machine>>;

/// Times are since the Unix epoch.
#[derive(Clone, Serialize, Deserialize)]
struct Machine {
    scope: Scope,
    token: String,
    instance: Instance,
    visible: Duration,
    /// `None` if it never becomes ready.
    ready: Option<Duration>,
    /// `None` until it is terminated.
    gone: Option<Duration>,
}

impl Mock {
    /// A cloud that lasts as long as the process.
    pub fn new(settings: MockSettings) -> Self {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(Mutex::new(Cloud {
            rng: StdRng::seed_from_u64(settings.seed),
            settings,
            machines: BTreeMap::new(),
            last_number: 0,
            log: None,
            start: (since_epoch, Instant::now()),
        }))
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
        for vm in vms {
            let Some(number) = vm.provider_id().and_then(|id| number_of(id)) else { continue };
            let scope = Scope { fleet_id: fleet_id.clone(), pool: vm.pool.clone() };
            let (visible, ready) = (Duration::ZERO, Some(Duration::ZERO));
            let instance = cloud.instance(vm.id, number);
            cloud.last_number = cloud.last_number.max(number);
            cloud.store(
                number,
                Some(Machine { scope, token: String::new(), instance, visible, ready, gone: None }),
            )?;
        }
        Ok(())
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
        let instance = self.0.lock().launch(request)?;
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
}

impl Cloud {
    fn now(&self) -> Duration {
        self.start.0 + self.start.1.elapsed()
    }

    fn strikes(&mut self, fault: fn(&Faults) -> f64) -> bool {
        self.rng.random::<f64>() < fault(&self.settings.faults)
    }

    fn fail(&mut self, fault: fn(&Faults) -> f64, kind: ErrorKind, what: &str) -> Result<()> {
        if self.strikes(fault) { Err(kind.error(format!("the mock cloud {what}"))) } else { Ok(()) }
    }

    fn launch(&mut self, request: &LaunchRequest) -> Result<Instance> {
        let now = self.now();
        if self.settings.idempotent
            && let Some(first) = self.machines.values().find(|m| m.token == request.token)
            && let Some(instance) = first.at(now)
        {
            return Ok(instance);
        }
        let (vm_type, zone) = (&request.vm_type.name, &request.zone);
        let names =
            |sold: &Name| sold == vm_type || sold == zone || *sold == format!("{vm_type}/{zone}");
        if self.settings.faults.sold_out.iter().any(names) || self.strikes(|f| f.no_capacity) {
            return Err(ErrorKind::NoCapacity.error(format!("the mock cloud is out of {vm_type}")));
        }
        self.fail(|faults| faults.invalid, ErrorKind::Invalid, "refused the launch as invalid")?;

        self.last_number += 1;
        let (number, never_ready) = (self.last_number, self.strikes(|faults| faults.never_ready));
        let machine = Machine {
            scope: request.scope.clone(),
            token: if self.settings.idempotent { request.token.clone() } else { String::new() },
            instance: self.instance(request.vm_id, number),
            visible: now + self.settings.faults.visibility_delay,
            ready: (!never_ready).then(|| now + self.settings.start_delay),
            gone: None,
        };
        let instance = machine.at(now).expect("it has not been terminated");
        self.store(number, Some(machine)).map(|()| instance)
    }

    fn instance(&self, vm_id: VmId, number: u64) -> Instance {
        let host = if self.settings.faults.reuse_addresses { 0 } else { number };
        Instance {
            vm_id: vm_id.to_string().into(),
            provider_id: format!("mock-{number}").into(),
            state: InstanceState::Running,
            // RFC 2606 reserves this domain, so that nobody can dial it by mistake.
            address: format!("mock-{host}.invalid").into(),
        }
    }

    fn list(&mut self, scope: &Scope) -> Result<Vec<Instance>> {
        let now = self.now();
        self.machines.retain(|_, machine| machine.gone.is_none_or(|gone| gone > now));
        if let Some(log) = &mut self.log {
            log.compact(&self.machines, self.last_number).map_err(unwritable)?;
        }
        let shown = self.machines.values().filter(|m| m.scope == *scope && m.visible <= now);
        let mut instances: Vec<_> = shown.filter_map(|machine| machine.at(now)).collect();
        if self.strikes(|faults| faults.empty_listing) {
            instances.clear();
        } else if self.strikes(|faults| faults.short_listing) {
            instances.truncate(instances.len() / 2);
        }
        Ok(instances)
    }

    fn terminate(&mut self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        let found =
            number_of(provider_id).and_then(|n| Some((n, Machine::clone(self.machines.get(&n)?))));
        let Some((number, mut machine)) = found else { return Ok(()) };
        if machine.scope != *scope || machine.instance.vm_id != vm_id {
            return Err(
                ErrorKind::Invalid.error(format!("{provider_id} is not {vm_id} of this pool"))
            );
        }
        if machine.gone.is_some() || self.strikes(|faults| faults.ignored_terminate) {
            return Ok(());
        }
        machine.gone = Some(self.now() + self.settings.stop_delay);
        self.store(number, Some(machine).filter(|_| !self.settings.stop_delay.is_zero()))
    }

    fn store(&mut self, number: u64, machine: Option<Machine>) -> Result<()> {
        if let Some(log) = &mut self.log {
            log.append(number, machine.as_ref()).map_err(unwritable)?;
        }
        match machine {
            Some(machine) => self.machines.insert(number, Box::new(machine)),
            None => self.machines.remove(&number),
        };
        Ok(())
    }
}

impl Machine {
    /// `None` once it is gone.
    fn at(&self, now: Duration) -> Option<Instance> {
        let instance = self.instance.clone();
        match (self.gone, self.ready) {
            (Some(gone), _) => {
                (gone > now).then_some(Instance { state: InstanceState::Stopping, ..instance })
            }
            (None, Some(ready)) if ready <= now => Some(instance),
            (None, _) => Some(Instance {
                state: InstanceState::Starting,
                address: Name::default(),
                ..instance
            }),
        }
    }
}

fn number_of(provider_id: &str) -> Option<u64> {
    provider_id.strip_prefix("mock-")?.parse().ok()
}

fn unwritable(cause: std::io::Error) -> crate::Error {
    ErrorKind::Unknown.error(format!("the mock cloud cannot write its file: {cause}"))
}
