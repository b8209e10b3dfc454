//! One seeded run: callers, operators, an unreliable cloud and restarts, all taking turns at a fleet.

use std::collections::BTreeSet;
use std::fmt::{self, Debug, Display};
use std::sync::Arc;
use std::time::Duration;

use crc32fast::Hasher;
use fleetfit_core::*;

use super::dice::Dice;
use super::settings;
use crate::bench::id;

const STEPS: u64 = 900;
const RETENTION: Retention = Retention { jobs: 40, vms: 20 };

#[derive(Default)]
pub(super) struct Outcome {
    events: Hasher,
    snapshots: Hasher,
    /// What commands and questions returned, refusals included.
    answers: Hasher,
    /// The reasons that its events gave.
    pub(super) reasons: BTreeSet<String>,
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [events, snapshots, answers] =
            [&self.events, &self.snapshots, &self.answers].map(|it| it.clone().finalize());
        write!(f, "events={events:08x} snapshots={snapshots:08x} answers={answers:08x}")
    }
}

pub(super) struct Run {
    dice: Dice,
    fleet: Fleet,
    now: Timestamp,
    specs: Vec<PoolSpec>,
    shadows: Option<Shadows>,
    /// A second fleet that only applies the first one's events, as a recovery would.
    replayed: Fleet,
    /// The chances, in percent, that a job may queue, that it is movable, and that a launch fails.
    chances: [u64; 3],
    /// A VM type that fails every launch for now.
    broken: Name,
    outcome: Outcome,
}

impl Run {
    pub(super) fn play(seed: u64) -> Outcome {
        let mut dice = Dice::new(seed);
        let names = &["default", "other"][..1 + usize::from(dice.percent(15))];
        let mut run = Self {
            specs: names.iter().map(|name| settings::pool(&mut dice, name)).collect(),
            chances: [[0, 40, 95], [0, 70, 100], [0, 10, 40]].map(|options| dice.pick(&options)),
            dice,
            fleet: Fleet::new(RETENTION),
            now: Timestamp::from_secs(1_000_000),
            shadows: None,
            replayed: Fleet::new(RETENTION),
            broken: Name::default(),
            outcome: Outcome::default(),
        };
        run.ask(|fleet, now| fleet.begin("recorded", Epoch(1), now));
        run.configure();
        for step in 0..STEPS {
            run.step(step);
            run.fleet.verify().unwrap_or_else(|error| panic!("seed {seed}, step {step}: {error}"));
        }
        run.outcome
    }

    fn step(&mut self, step: u64) {
        // The load comes in waves, so that pools fill up and then run empty.
        let arrivals = if (step / 150).is_multiple_of(2) { 30 } else { 6 };
        match self.dice.below(100) {
            roll if roll < arrivals => self.place(),
            0..38 => self.release(),
            38..66 => self.cloud(),
            66..82 => self.wait(),
            82..90 => self.answer_moves(),
            90..94 => self.advise(),
            94..97 => self.operate(),
            _ => self.surprise(),
        }
        if step % 50 == 49 {
            self.ask(|fleet, now| fleet.pools(now));
            let snapshot = self.fleet.snapshot();
            assert_eq!(snapshot, self.replayed.snapshot());
            for item in snapshot.into_items() {
                self.outcome.snapshots.update(&rmp_serde::to_vec(&item).unwrap());
            }
        }
    }

    /// Runs one command, and hashes its answer and its events.
    fn ask<T: Debug>(&mut self, command: impl FnOnce(&mut Fleet, Timestamp) -> T) -> T {
        let answer = command(&mut self.fleet, self.now);
        let said = format!("{answer:?} {:?}", self.fleet.next_deadline(self.now));
        self.outcome.answers.update(said.as_bytes());
        for event in self.fleet.drain_events() {
            self.outcome.events.update(&rmp_serde::to_vec(&event).unwrap());
            self.replayed.apply(&event).unwrap();
            self.shadows.iter_mut().for_each(|shadows| shadows.follow(&event));
            self.outcome.reasons.insert(match &event.change {
                Change::Job(_, job) => job.reason.to_string(),
                Change::Pool(_, PoolChange::Move(_, moving)) => moving.reason.to_string(),
                Change::Pool(_, PoolChange::Switched(switch)) => switch.reason.to_string(),
                change => change.vm().map(|vm| vm.reason.to_string()).unwrap_or_default(),
            });
        }
        answer
    }

    fn configure(&mut self) {
        let specs = self.specs.clone();
        _ = self.ask(|fleet, now| fleet.configure(&specs, now));
    }

    fn any_pool(&mut self) -> Name {
        self.dice.pick(&self.specs).name
    }

    fn jobs(&self) -> Vec<Arc<Job>> {
        self.fleet.list_jobs(&Name::default(), None, 0, usize::MAX).unwrap()
    }

    fn vms(&self) -> Vec<Arc<Vm>> {
        let views = self.fleet.list_vms(&Name::default(), 0, usize::MAX).unwrap();
        views.into_iter().map(|view| view.vm).collect()
    }

    fn place(&mut self) {
        let (pool, count) = (self.any_pool(), self.dice.pick(&[1, 1, 1, 1, 2, 6]));
        let request = |_| {
            let name = self.dice.below(400).to_string();
            settings::request(&mut self.dice, &name, &pool)
        };
        let batch: Vec<_> = (0..count).map(request).collect();
        for (at, spec) in batch.iter().enumerate() {
            let mut terms = match self.dice.percent(self.chances[0]) {
                true => Terms::queued(self.dice.pick(&[0, 0, 0, 5, -1])),
                false => Terms::default(),
            };
            terms.movable = self.dice.percent(self.chances[1]);
            if self.dice.percent(15) {
                _ = self.ask(|fleet, now| fleet.explain_on_terms(spec.clone(), terms, now));
                self.ask(|fleet, _| fleet.doubts_for(spec));
            }
            let later = batch[at + 1..].iter();
            _ = self.ask(|fleet, now| fleet.place_among(spec.clone(), terms, later, now));
        }
    }

    fn release(&mut self) {
        let job = self.dice.pick_any(&self.jobs());
        self.ask(|fleet, _| job.as_ref().map(|job| fleet.is_stranded(job)));
        let id = job.map_or(id("1"), |job| job.spec.id.clone());
        match self.dice.below(20) {
            0 => drop(self.ask(|fleet, now| fleet.renew(&id, now))),
            1..5 => drop(self.ask(|fleet, now| fleet.release_with_fault(&id, "disk", now))),
            _ => drop(self.ask(|fleet, now| fleet.release(&id, now))),
        }
    }

    /// Takes most VMs that are starting or stopping one step further.
    fn cloud(&mut self) {
        for id in self.vms().iter().map(|vm| vm.id) {
            let Ownership::Live(vm) = self.fleet.ownership(id) else { continue };
            let fails = vm.vm_type.name == self.broken || self.dice.percent(self.chances[2]);
            let (how, instance) = (self.dice.below(6), Name::from(format!("i-{}", id.number)));
            if vm.state == VmState::Ready || self.dice.percent(20) {
                continue;
            }
            self.ask(|fleet, now| match (&vm.launch, vm.clearance.zone()) {
                (Launch::Pending, Some(zone)) => fleet.begin_launch(id, zone.clone(), now),
                (Launch::Pending, None) => {}
                (Launch::Unknown, _) if !fails => fleet.launch_accepted(id, instance, now),
                (Launch::Unknown, _) => match how {
                    0 => fleet.offering_failed(id, Cause::Refused, "refused", now),
                    1 => fleet.offering_failed(id, Cause::Unanswered, "hung", now),
                    2 => fleet.launch_failed(id, Launch::Pending, "throttled", now),
                    3 => fleet.out_of_capacity(id, Duration::from_secs(90), now),
                    _ => fleet.offering_failed(id, Cause::NoCapacity, "sold out", now),
                },
                _ if vm.state == VmState::Stopping => fleet.vm_gone(id, "", now),
                _ if fails && how < 2 => fleet.start_failed(id, "it never came up", now),
                _ if fails && how < 4 => fleet.vm_gone(id, "it died", now),
                _ => fleet.vm_ready(id, format!("host-{}", id.number).into(), now),
            });
        }
    }

    fn wait(&mut self) {
        let millis = self.dice.pick(&[200, 1500, 1500, 8000, 8000, 40_000, 40_000, 300_000]);
        let times = if self.dice.percent(3) { 20 } else { 1 };
        let end = self.now + Duration::from_millis(millis * times);
        while let Some(due) = self.fleet.next_deadline(self.now).filter(|at| *at <= end) {
            self.now = self.now.max(due);
            self.ask(|fleet, now| fleet.tick(now));
        }
        self.now = end;
    }

    fn answer_moves(&mut self) {
        for job in self.jobs() {
            let Some(moving) = self.fleet.move_of(&job) else { continue };
            let answer = match self.dice.below(10) {
                0 => Fleet::decline_move,
                1..3 => continue,
                _ => Fleet::confirm_move,
            };
            _ = self.ask(|fleet, now| answer(fleet, &job.spec.id, moving.vm, Some(moving.id), now));
        }
    }

    fn advise(&mut self) {
        let Some(view) = self.fleet.view_for_shadows(&self.specs[0].name, self.now) else {
            self.shadows = None;
            return;
        };
        if let Some(advice) = self.shadows.get_or_insert_with(|| Shadows::new(&view)).review(&view)
        {
            self.ask(|fleet, now| fleet.take_advice(advice, now));
        }
    }

    fn operate(&mut self) {
        let (pool, force) = (self.any_pool(), self.dice.percent(40));
        let vm = self.dice.pick_any(&self.vms()).map_or(VmId::NONE, |vm| vm.id);
        match self.dice.below(20) {
            0..4 => drop(self.ask(|fleet, now| fleet.drain_vm(vm, now))),
            4..6 => drop(self.ask(|fleet, now| fleet.close_vm(vm, force, now))),
            6 => {
                _ = self.ask(|fleet, now| fleet.shut_down(&pool, force, now));
                self.place();
                self.wait();
                _ = self.ask(|fleet, now| fleet.resume(&pool, now));
            }
            7 => drop(self.ask(|fleet, now| fleet.lift_hold(vm, now))),
            8..11 => drop(self.ask(|fleet, now| fleet.lift_holds(&pool, now))),
            11 => {
                let account = self.dice.pick(&["one", "two"]).into();
                _ = self.ask(|fleet, now| fleet.set_account(&pool, &account, now));
            }
            12..14 => {
                let price = Price::per_hour(self.dice.pick(&[0.1, 0.2, 0.5])).unwrap();
                let prices = [("spot".into(), price)].into();
                self.ask(|fleet, now| fleet.set_spot_prices(&pool, &prices, now));
            }
            _ => {
                let setting = self.dice.below(settings::SETTINGS);
                settings::change(&mut self.dice, &mut self.specs[0], setting);
                self.configure();
            }
        }
    }

    fn surprise(&mut self) {
        let (pool, stranger) = (self.any_pool(), "vm-9999-00000000");
        let vm = self.dice.pick_any(&self.vms()).map_or(VmId::NONE, |vm| vm.id);
        match self.dice.below(20) {
            0..2 => self.ask(|fleet, now| fleet.vm_lost(vm, "unlisted", now)),
            2..4 => {
                let notice = self.dice.percent(50).then(|| self.now + Duration::from_secs(120));
                self.ask(|fleet, now| fleet.vm_unfit(vm, "sick", notice, now));
            }
            4..7 => {
                let vm_id = self.dice.pick(&[&vm.to_string(), "vm-1-00000001", stranger]).into();
                let stray = StrayId { vm_id, provider_id: "i-x".into() };
                self.ask(|fleet, now| fleet.instance_listed(&pool, stray, Name::default(), now));
            }
            7..13 => {
                _ = self.ask(|fleet, now| fleet.close_stranger(stranger, true, now));
                for stray in self.ask(|fleet, _| fleet.list_strays(&pool, 0, 2)).unwrap() {
                    self.ask(|fleet, now| fleet.stray_gone(&pool, stray.id.clone(), now));
                }
            }
            13..17 => self.broken = self.dice.pick(&["", "", "medium", "small", "spot"]).into(),
            _ => self.restart(),
        }
    }

    /// From the events, from a snapshot, or from a backup. At times the clock turns out to have leapt.
    fn restart(&mut self) {
        let leap = self.dice.percent(20).then_some(self.now + Duration::from_secs(100));
        if leap.is_some() {
            self.now = self.now + Duration::from_secs(50_000);
            self.place();
        }
        let snapshot = match self.dice.percent(25) {
            true => self.fleet.snapshot().with_vms_held(),
            false => self.fleet.snapshot(),
        };
        let restored = || {
            let mut fleet = Fleet::new(RETENTION);
            snapshot.clone().into_items().for_each(|item| fleet.restore(item).unwrap());
            fleet
        };
        let replayed = std::mem::replace(&mut self.replayed, restored());
        let is_replayed = self.dice.percent(50) && replayed.snapshot() == snapshot;
        (self.fleet, self.shadows) = (if is_replayed { replayed } else { restored() }, None);
        self.now = leap.unwrap_or(self.now);
        self.ask(|fleet, now| (fleet.leapt_over(now), fleet.set_back(now)));
        let epoch = Epoch(self.dice.below(1000) as u32 + 2);
        self.ask(|fleet, now| fleet.begin("unused", epoch, now));
        self.configure();
    }
}
