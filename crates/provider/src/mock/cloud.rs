//! The mock's VMs, and what each call does to them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fleetfit_core::{Name, Note, Vm, VmId};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::unwritten::Unwritten;
use super::{Faults, MockSettings, Offering};
use crate::{ErrorKind, Instance, InstanceState, LaunchRequest, Notice, Result, Scope, Sighting};

const STILLBORN_KEPT: usize = 1000;

pub(super) struct Cloud {
    pub(super) settings: MockSettings,
    rng: StdRng,
    pub(super) machines: Machines,
    pub(super) last_number: u64,
    /// The numbers of the latest VMs that died at launch.
    stillborn: VecDeque<u64>,
    pub(super) notices: Vec<Notice>,
    /// The changes that have yet to be written to the cloud's file. `None` if it has no file.
    pub(super) unwritten: Option<Unwritten>,
    /// When the cloud was created, both as time since the Unix epoch and on tokio's clock, which tests can pause.
    start: (Duration, Instant),
}

/// The mock's VMs, by number. They are boxed because the map's nodes stay half empty when keys only rise.
pub(super) type Machines = BTreeMap<u64, Box<Machine>>;

/// One mock VM. Its times are measured from the Unix epoch.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Machine {
    scope: Arc<Scope>,
    token: Note,
    instance: Instance,
    visible: Duration,
    /// When the VM becomes ready. `None` if it never does.
    ready: Option<Duration>,
    /// When the VM disappears. `None` until it is terminated.
    gone: Option<Duration>,
    #[serde(default)]
    offering: Arc<Offering>,
    #[serde(skip)]
    pub(super) frozen: bool,
}

impl Cloud {
    pub(super) fn new(settings: MockSettings) -> Self {
        let start = (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), Instant::now());
        let (machines, last_number, stillborn, notices, unwritten) = Default::default();
        let rng = StdRng::seed_from_u64(settings.seed);
        Self { settings, rng, machines, last_number, stillborn, notices, unwritten, start }
    }

    pub(super) fn now(&self) -> Duration {
        self.start.0 + self.start.1.elapsed()
    }

    pub(super) fn strikes(&mut self, fault: fn(&Faults) -> f64) -> bool {
        self.rng.random::<f64>() < fault(&self.settings.faults)
    }

    pub(super) fn fail(
        &mut self,
        fault: fn(&Faults) -> f64,
        kind: ErrorKind,
        what: &str,
    ) -> Result<()> {
        if self.strikes(fault) { Err(kind.error(format!("the mock cloud {what}"))) } else { Ok(()) }
    }

    pub(super) fn launch(
        &mut self,
        request: &LaunchRequest,
        offering: Offering,
    ) -> Result<Instance> {
        let now = self.now();
        if self.settings.idempotent
            && let Some(first) = self.machines.values().find(|m| *m.token == request.token)
            && let Some(instance) = first.at(now)
        {
            return Ok(instance);
        }
        let (faults, vm_type) = (self.settings.faults.clone(), &request.vm_type.name);
        if offering.is_in(&faults.rationed) {
            return Err(
                ErrorKind::Throttled.error(format!("the mock cloud is rationing {vm_type}"))
            );
        }
        if offering.is_in(&faults.sold_out) || self.strikes(|faults| faults.no_capacity) {
            return Err(ErrorKind::NoCapacity.error(format!("the mock cloud is out of {vm_type}")));
        }
        if offering.is_in(&faults.refused) || self.strikes(|faults| faults.invalid) {
            return Err(ErrorKind::Invalid.error("the mock cloud refused the launch as invalid"));
        }

        self.last_number += 1;
        let (number, dies) = (self.last_number, offering.is_in(&faults.die_at_launch));
        let boots = !(self.strikes(|faults| faults.never_ready)
            || dies
            || offering.is_in(&faults.never_boot));
        let machine = Machine {
            scope: request.scope.clone().into(),
            token: if self.settings.idempotent {
                request.token.as_str().into()
            } else {
                Note::default()
            },
            instance: self.instance(request.vm_id, number),
            visible: now + faults.visibility_delay,
            ready: boots.then(|| now + self.settings.start_delay),
            gone: None,
            offering: offering.into(),
            frozen: false,
        };
        let instance = machine.at(now).expect("it has not been terminated");
        if dies {
            self.stillborn.push_front(number);
            self.stillborn.truncate(STILLBORN_KEPT);
        }
        self.store(number, (!dies).then_some(machine));
        Ok(instance)
    }

    /// Adds a VM that a fleet's records say exists, as already running.
    pub(super) fn adopt(&mut self, fleet_id: &Name, vm: &Vm) {
        let Some(number) = vm.provider_id().and_then(|id| number_of(id)) else { return };
        let zone = vm.attempt.as_ref().map(|attempt| attempt.zone.clone()).unwrap_or_default();
        let machine = Machine {
            scope: Scope { fleet_id: fleet_id.clone(), pool: vm.pool.clone() }.into(),
            token: Note::default(),
            instance: self.instance(vm.id, number),
            visible: Duration::ZERO,
            ready: Some(Duration::ZERO),
            gone: None,
            offering: Offering { vm_type: vm.vm_type.name.clone(), zone }.into(),
            frozen: false,
        };
        self.last_number = self.last_number.max(number);
        self.store(number, Some(machine));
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

    pub(super) fn list(&mut self, scope: &Scope) -> Result<Vec<Instance>> {
        if self.settings.faults.no_listings {
            return Err(ErrorKind::Unknown.error("the mock cloud cannot list its VMs"));
        }
        let now = self.now();
        self.machines.retain(|_, machine| machine.gone.is_none_or(|gone| gone > now));
        if let Some(unwritten) = &mut self.unwritten {
            unwritten.compact(&self.machines, self.last_number);
        }
        let hidden = &self.settings.faults.hidden;
        let shown = self.machines.values().filter(|machine| {
            *machine.scope == *scope && machine.visible <= now && !machine.offering.is_in(hidden)
        });
        let mut instances = Vec::with_capacity(self.machines.len());
        instances.extend(shown.filter_map(|machine| machine.at(now)));
        if self.strikes(|faults| faults.empty_listing) {
            instances.clear();
        } else if self.strikes(|faults| faults.short_listing) {
            instances.truncate(instances.len() / 2);
        }
        Ok(instances)
    }

    pub(super) fn find(&self, provider_id: &str) -> Sighting {
        let Some(number) = number_of(provider_id) else { return Sighting::Absent };
        let (now, machine) = (self.now(), self.machines.get(&number));
        match machine.and_then(|machine| Some((machine.visible, machine.at(now)?))) {
            Some((visible, _)) if visible > now => Sighting::Absent,
            Some((_, instance)) => Sighting::Present(instance, Name::default()),
            None if self.stillborn.contains(&number) => Sighting::Gone("it died at launch".into()),
            None => Sighting::Gone(Name::default()),
        }
    }

    pub(super) fn answers(&self, address: &str) -> bool {
        let number = address.strip_suffix(".invalid").and_then(number_of);
        let alive = |machine: &Machine| !machine.frozen && machine.gone.is_none();
        // Number 0 is the address that all VMs share under `reuse_addresses`, and it always answers.
        let found = |n| n == 0 || self.machines.get(&n).is_some_and(|machine| alive(machine));
        !self.settings.faults.unreachable && number.is_some_and(found)
    }

    pub(super) fn terminate(
        &mut self,
        scope: &Scope,
        vm_id: &str,
        provider_id: &str,
    ) -> Result<()> {
        if self.settings.faults.no_terminations {
            return Err(ErrorKind::Invalid.error("the mock cloud denies every termination"));
        }
        let found =
            number_of(provider_id).and_then(|n| Some((n, Machine::clone(self.machines.get(&n)?))));
        let Some((number, mut machine)) = found else { return Ok(()) };
        if *machine.scope != *scope || machine.instance.vm_id != vm_id {
            return Err(
                ErrorKind::Invalid.error(format!("{provider_id} is not {vm_id} of this pool"))
            );
        }
        let undying = machine.offering.is_in(&self.settings.faults.undying);
        if machine.gone.is_some() || undying || self.strikes(|faults| faults.ignored_terminate) {
            return Ok(());
        }
        machine.gone = Some(self.now() + self.settings.stop_delay);
        self.store(number, Some(machine).filter(|_| !self.settings.stop_delay.is_zero()));
        Ok(())
    }

    pub(super) fn store(&mut self, number: u64, machine: Option<Machine>) {
        if let Some(unwritten) = &mut self.unwritten {
            unwritten.append(number, machine.as_ref());
        }
        match machine {
            Some(mut machine) => {
                if let Some((_, newest)) = self.machines.last_key_value() {
                    share(&mut machine.scope, &newest.scope);
                    share(&mut machine.offering, &newest.offering);
                }
                self.machines.insert(number, Box::new(machine))
            }
            None => self.machines.remove(&number),
        };
    }
}

impl Machine {
    /// The VM as a listing would show it at this time. `None` once it is gone.
    pub(super) fn at(&self, now: Duration) -> Option<Instance> {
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

fn share<T: PartialEq>(own: &mut Arc<T>, other: &Arc<T>) {
    if own == other {
        *own = other.clone();
    }
}

pub(super) fn number_of(provider_id: &str) -> Option<u64> {
    provider_id.strip_prefix("mock-")?.parse().ok()
}
