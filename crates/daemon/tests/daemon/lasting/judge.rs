//! Checks the rules of docs/concepts/vms.md against what the mock cloud really does.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fleetfit_core::*;
use tokio::time::Instant;

use super::weather::{Fault, Weather};
use crate::world::*;

pub(super) struct Judge {
    waiting: BTreeMap<JobId, Wait>,
    ran: BTreeSet<JobId>,
    /// The longest wait, as a share of its bound.
    pub(super) longest: f64,
    /// When each frozen VM should have stopped taking jobs, by provider id.
    frozen: BTreeMap<Name, Instant>,
    /// The instances that were frozen or taken away, by provider id.
    pub(super) unlucky: BTreeSet<Name>,
    /// The time of the last look, and what ran then, with its price.
    seen: (Instant, BTreeMap<Name, f64>),
    /// What the VMs have really cost, at the least.
    spent: f64,
    /// Since when no VM could have been found, and how many had been launched a minute later.
    blind: Option<(Instant, u64)>,
}

struct Wait {
    /// Since when it could have run.
    since: Instant,
    /// By their place in the weather: the offerings that suit it and have worked all along.
    working: BTreeSet<usize>,
    /// The same since `since`.
    usable: BTreeSet<usize>,
    /// Those that suit it and have been broken at some time.
    broken: BTreeSet<usize>,
    /// The VMs that suit it and failed to start by chance. Each costs as much as a broken offering.
    accidents: BTreeSet<VmId>,
}

impl Judge {
    pub(super) fn new() -> Self {
        let (waiting, ran, longest, frozen, unlucky, spent, blind) = Default::default();
        Self {
            waiting,
            ran,
            longest,
            frozen,
            unlucky,
            seen: (Instant::now(), BTreeMap::new()),
            spent,
            blind,
        }
    }

    pub(super) fn ran(&self) -> usize {
        self.ran.len()
    }

    pub(super) fn froze(&mut self, provider_id: Name) {
        self.unlucky.insert(provider_id.clone());
        self.frozen.entry(provider_id).or_insert(Instant::now() + secs(30));
    }

    /// Nothing is expected of a daemon for the time that a crash costs it.
    pub(super) fn excuse(&mut self, time: Duration) {
        self.waiting.values_mut().for_each(|wait| wait.since += time);
        self.frozen.values_mut().for_each(|due| *due = Instant::now() + secs(30));
    }

    pub(super) async fn look(&mut self, world: &World, weather: &Weather) -> Result<(), String> {
        if let Some(violation) = world.outside.record.lock().violations.first() {
            return Err(violation.clone());
        }
        self.meter(world);
        self.check_blindness(world, weather)?;
        let durable = world.outside.durable.lock().await;
        self.check_progress(&durable.fleet, world, weather)?;
        self.check_health(&durable.fleet, world)
    }

    fn check_progress(
        &mut self,
        fleet: &Fleet,
        world: &World,
        weather: &Weather,
    ) -> Result<(), String> {
        let (now, mut earlier) = (Instant::now(), std::mem::take(&mut self.waiting));
        let mut accidents = fleet.vm_records(&world.spec.name);
        accidents.retain(|vm| {
            vm.state == VmState::Starting
                && vm.provider_id().is_some_and(|id| self.unlucky.contains(id))
        });
        for job in fleet.list_jobs(&Name::default(), None, 0, usize::MAX).unwrap() {
            let known = earlier.remove(&job.spec.id);
            if job.state == JobState::Running {
                self.ran.insert(job.spec.id.clone());
                continue;
            }
            let allowed = |vm_type: &VmType| {
                vm_type.suits(&job.spec)
                    && world.spec.max_price.is_none_or(|most| vm_type.price <= most)
            };
            let suited =
                (0..weather.offerings.len()).filter(|at| allowed(&weather.offerings[*at].vm_type));
            let (working, broken): (BTreeSet<_>, _) =
                suited.partition(|at| weather.works(&weather.offerings[*at]));
            let mut usable = working.clone();
            usable.retain(|at| limits_allow(fleet, world, &job, &weather.offerings[*at].vm_type));
            if weather.is_blind() || weather.no_terminations {
                usable.clear();
            }
            let fresh = || Wait {
                since: now,
                working: working.clone(),
                usable: usable.clone(),
                broken: broken.clone(),
                accidents: BTreeSet::new(),
            };
            let mut wait = known.unwrap_or_else(fresh);
            wait.working.retain(|at| working.contains(at));
            wait.usable.retain(|at| usable.contains(at));
            wait.broken.extend(broken);
            wait.accidents
                .extend(accidents.iter().filter(|vm| vm.vm_type.suits(&job.spec)).map(|vm| vm.id));
            if wait.usable.is_empty() {
                (wait.since, wait.usable) = (now, usable);
            }
            let setbacks = (wait.broken.len() + wait.accidents.len()) as u32;
            let bound = (world.tuning.start_timeout + secs(60)) * (setbacks + 1);
            let share = (now - wait.since).div_duration_f64(bound);
            if share > 1.0 {
                let (vm, offerings) = (fleet.vm(job.vm).map(|view| view.vm), &weather.offerings);
                let faults: Vec<_> =
                    offerings.iter().map(|it| (&it.vm_type.name, it.fault)).collect();
                return Err(format!(
                    "a job has waited over {bound:?}: {job:?} on {vm:?} under {faults:?}"
                ));
            }
            self.longest = self.longest.max(share);
            self.waiting.insert(job.spec.id.clone(), wait);
        }
        let shut_down = fleet.pools(fleet.time())[0].shut_down;
        for (id, wait) in earlier {
            let job = fleet.job(&id).unwrap();
            let still_works = wait.working.iter().any(|at| weather.works(&weather.offerings[*at]));
            let excused = shut_down || weather.is_blind() || !wait.accidents.is_empty();
            if job.state == JobState::Failed && still_works && !excused {
                return Err(format!("a job failed though it could have run: {job:?}"));
            }
        }
        Ok(())
    }

    /// Unless most VMs are frozen, a frozen one soon takes no more jobs.
    fn check_health(&mut self, fleet: &Fleet, world: &World) -> Result<(), String> {
        let mut vms = fleet.vm_records(&world.spec.name);
        vms.retain(|vm| {
            vm.state == VmState::Ready && !vm.draining && world.tuning.health_port.is_some()
        });
        let alive = world.instances();
        let id = |vm: &Vm| vm.provider_id().unwrap().clone();
        let silent =
            vms.iter().filter(|vm| self.frozen.contains_key(&id(vm)) || !alive.contains(&id(vm)));
        if 2 * silent.count() > vms.len() {
            self.frozen.values_mut().for_each(|due| *due = Instant::now() + secs(150));
        }
        match vms
            .iter()
            .find(|vm| self.frozen.get(&id(vm)).is_some_and(|due| *due < Instant::now()))
        {
            Some(vm) => Err(format!("a dead VM still takes jobs: {vm:?}")),
            None => Ok(()),
        }
    }

    fn check_blindness(&mut self, world: &World, weather: &Weather) -> Result<(), String> {
        let launched = world.outside.cloud.launched();
        match self.blind.filter(|(since, _)| since.elapsed() > secs(240)) {
            Some((_, before)) if launched > before => {
                return Err("a VM was launched that could not be found".into());
            }
            None if weather.is_blind() => {
                self.blind = Some((self.blind.map_or(Instant::now(), |(since, _)| since), launched))
            }
            _ => {}
        }
        Ok(())
    }

    /// A VM that is there at two looks has run between them.
    fn meter(&mut self, world: &World) {
        let bill = world.outside.bill().into_iter().map(|(vm, price)| (vm.provider_id, price));
        let (then, before) = std::mem::replace(&mut self.seen, (Instant::now(), bill.collect()));
        let stayed = before.iter().filter(|(id, _)| self.seen.1.contains_key(*id));
        self.spent +=
            stayed.map(|(_, price)| price).sum::<f64>() * then.elapsed().as_secs_f64() / 3600.0;
    }

    /// Long after a shutdown, only what cannot be stopped or seen is left, and all of it was paid for.
    pub(super) async fn close_the_books(
        &self,
        world: &World,
        weather: &Weather,
    ) -> Result<(), String> {
        let (status, left) = (world.status().await, world.instances().len() as u64);
        let stuck = weather.no_terminations || weather.has(Fault::Undying);
        if !weather.no_listings
            && !weather.no_terminations
            && (status.vms != left || (left > 0 && !stuck))
        {
            return Err(format!(
                "after a shutdown, {left} instances run and {} are shown",
                status.vms
            ));
        }
        // A launch is paid for, from its start, once it is known to have made a VM.
        let unsettled = world.vms().await.iter().any(|vm| vm.launch == Launch::Unknown);
        if status.usage.spent < self.spent - 1e-6 && !unsettled {
            return Err(format!("{} was spent, and {} is shown", self.spent, status.usage.spent));
        }
        Ok(())
    }
}

/// Whether there is room for a VM of this type, once the job's own and the empty ones give way.
fn limits_allow(fleet: &Fleet, world: &World, job: &Job, vm_type: &VmType) -> bool {
    let (spec, vms) = (&world.spec, fleet.list_vms(&Name::default(), 0, usize::MAX).unwrap());
    // A VM that has only just closed is no excuse: it will be gone in a moment.
    let stays = |view: &&VmView| match view.vm.closed {
        Some(closed) => world.clock.now() - closed > secs(60),
        None => view.jobs > 0 && view.vm.id != job.vm,
    };
    let mut prices: Vec<_> =
        vms.iter().filter(stays).map(|view| view.vm.vm_type.price.as_f64()).collect();
    // What else is on the books is taken at the dearest price.
    let dearest = spec.vm_types.iter().map(|vm_type| vm_type.price).max().unwrap().as_f64();
    prices.extend((vms.len() as u64..fleet.pools(fleet.time())[0].vms).map(|_| dearest));
    let total = prices.iter().sum::<f64>() + vm_type.price.as_f64();
    spec.max_vms.is_none_or(|limit| (prices.len() as u64) < limit)
        && spec.max_price.is_none_or(|limit| total <= limit.as_f64())
}
