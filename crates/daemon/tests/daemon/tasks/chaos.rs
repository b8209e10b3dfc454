//! Seeded chaos. The daemon can die before or after any write to its journal or its bucket, any call to the
//! cloud and any request to a VM. Before and after each request, the connection can break and the VM can be
//! killed or restarted, and a request can arrive long after its sender has died.
//!
//! `FLEETFIT_TEST_SEEDS=A..B` chooses the seeds, so `7..8` replays seed 7.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fleetfit_provider::Notice;
use fleetfit_tasks::{Cause, LogCursor, State, TaskView};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::Instant;

use super::machines::{Command, contents};
use super::{Site, request};
use crate::simulation::{maybe, on_virtual_time, seeds};
use crate::world::*;

const STEPS: usize = 40;

#[test]
fn whatever_is_killed_an_attempt_starts_once_and_its_results_are_whole() {
    let (seeds, mut ends, mut crashes) = (seeds(20), BTreeMap::<Cause, usize>::new(), 0);
    for seed in seeds.clone() {
        println!("seed {seed}");
        let (views, crashed) = on_virtual_time(simulate(seed));
        let attempts = views.iter().flat_map(|view| &view.task.attempts);
        attempts.for_each(|it| *ends.entry(it.end.as_ref().unwrap().cause).or_default() += 1);
        crashes += crashed;
    }
    println!("seeds {seeds:?}: {crashes} crashes, and attempts that ended as {ends:?}");
    assert!(seeds.count() < 20 || crashes > 0 && ends.len() >= 4, "too little happened");
}

#[test]
fn a_seed_replays_exactly() {
    let tasks = || Vec::from_iter(on_virtual_time(simulate(1)).0.into_iter().map(|view| view.task));
    assert_eq!(tasks(), tasks());
}

struct Chaos {
    site: Site,
    rng: StdRng,
    /// The names that the daemon has accepted, and those that were ever to be cancelled.
    accepted: BTreeSet<String>,
    cancelled: BTreeSet<String>,
    /// Readers that come back for more, through every crash.
    readers: BTreeMap<String, LogCursor>,
    crashes: usize,
}

async fn simulate(seed: u64) -> (Vec<TaskView>, usize) {
    let (mut site, mut rng) = (Site::new(seed).await, StdRng::seed_from_u64(seed));
    site.world.spec.max_vms = maybe(&mut rng, |rng| rng.random_range(1..4));
    site.world.spec.max_queued = *[2, 1000].choose(&mut rng).unwrap();
    site.world.spec.idle_timeout = secs(*[0, 60].choose(&mut rng).unwrap());
    site.machines.lock().chance = *[0.002, 0.01, 0.04].choose(&mut rng).unwrap();
    let (accepted, cancelled, readers) = Default::default();
    let mut chaos = Chaos { site, rng, accepted, cancelled, readers, crashes: 0 };
    chaos.restart().await;
    for step in 0..STEPS {
        let crashed = chaos.site.world.harness.crashed.clone();
        if crashed.run_until_cancelled(chaos.act(step)).await.is_none() {
            chaos.site.world.crash();
            wait(*[0, 0, 1, 30, 5000].choose(&mut chaos.rng).unwrap()).await;
            chaos.crashes += 1;
            chaos.restart().await;
        }
    }
    chaos.site.machines.lock().chance = 0.0;
    chaos.site.restart().await;
    let views = chaos.judge().await;
    (views, chaos.crashes)
}

impl Chaos {
    async fn restart(&mut self) {
        self.site.restart().await;
        let (mut rng, chance) =
            (StdRng::from_rng(&mut self.rng), *[0.002, 0.02].choose(&mut self.rng).unwrap());
        *self.site.world.harness.crash_at.lock() = Box::new(move |_| rng.random_bool(chance));
    }

    async fn act(&mut self, step: usize) {
        let (views, Self { site, rng, cancelled, readers, .. }) =
            (self.site.all().await, &mut *self);
        let (task, busy) = (
            views.choose(rng),
            site.machines
                .lock()
                .runs
                .values()
                .filter(|it| it.is_running())
                .map(|it| it.vm)
                .choose(rng),
        );
        match (rng.random_range(0..16), task, busy) {
            (0..5, ..) => self.submit(format!("t{step}")).await,
            (5, Some(view), _) => {
                cancelled.insert(view.given.name.to_string());
                site.tasks()
                    .cancel(if rng.random() { &view.id } else { &view.given.name })
                    .await
                    .unwrap();
            }
            (6, Some(view), _) => _ = site.tasks().rerun(&view.given.name, false).await,
            (7, _, Some(vm)) => site.machines.lock().cut_off(vm, secs(rng.random_range(1..600))),
            (8, _, Some(vm)) => _ = site.world.run(move |fleet, now| fleet.drain_vm(vm, now)).await,
            (9, _, Some(vm)) => {
                let (machines, deadline) =
                    (site.machines.clone(), site.world.clock.now() + secs(90));
                let provider_id = machines.lock().provider_id(vm).unwrap_or_default();
                site.world.outside.cloud.announce(Notice::new(provider_id, "spot", Some(deadline)));
                machines.lock().harmed.insert(vm);
                tokio::spawn(async move {
                    wait(90).await;
                    machines.lock().kill(vm);
                });
            }
            (10, ..) => {
                *site.bucket.down_until.lock() =
                    Some(Instant::now() + secs(rng.random_range(1..60)))
            }
            (_, Some(view), _) if !view.task.attempts.is_empty() => {
                // This fails while the bucket is down, and the reader then goes on from the same place.
                _ = site.check_log(&view.id, readers.entry(view.id.clone()).or_default()).await;
            }
            _ => {}
        }
        tokio::time::sleep(Duration::from_millis(self.rng.random_range(0..20_000))).await;
        self.check_parallel(&views);
    }

    async fn submit(&mut self, name: String) {
        let rng = &mut self.rng;
        let command = Command {
            seconds: *[0, 1, 15, 100].choose(rng).unwrap(),
            exit_code: *[0, 0, 3].choose(rng).unwrap(),
            log_rate: *[0, 7, 6000].choose(rng).unwrap(),
            output_bytes: if rng.random_bool(0.05) { 9 << 20 } else { 1000 },
        };
        let mut request = request(&name, ["", "0-2", "1-5"].choose(rng).unwrap(), command);
        (request.max_parallel, request.retry_failed) =
            (rng.random_range(0..3), rng.random_range(0..2));
        let input_bytes = *[0, 0, 100, 100, 1_100_000].choose(rng).unwrap();
        if self.site.submit(request.clone(), input_bytes).await.is_ok() {
            self.accepted.insert(name);
            assert!(
                self.site.submit(request, input_bytes).await.map_or(true, |repeat| !repeat.is_new)
            );
        }
    }

    fn check_parallel(&self, views: &[TaskView]) {
        let machines = self.site.machines.lock();
        for given in views.iter().map(|view| &view.given).filter(|it| it.request.max_parallel > 0) {
            let running = machines
                .runs
                .values()
                .filter(|run| run.is_running() && !machines.harmed.contains(&run.vm));
            let count =
                running.filter(|run| run.id.0.split('.').next() == Some(&given.name)).count();
            assert!(
                count as u32 <= given.request.max_parallel,
                "{count} of {} run at once",
                given.name
            );
        }
    }

    /// Once all is calm, every task ends, and nothing is left behind.
    async fn judge(&mut self) -> Vec<TaskView> {
        let names = BTreeSet::from_iter(
            self.site.all().await.iter().map(|view| view.given.name.to_string()),
        );
        assert!(names.is_superset(&self.accepted), "a task that was accepted is gone");
        for name in &names {
            let summary = self.site.tasks().summary(name, secs(20_000)).await.unwrap();
            assert!(summary.counts.have_all_ended(), "{name} never ended: {:?}", summary.counts);
        }
        wait(400).await;
        let views = self.site.all().await;
        for view in &views {
            self.judge_task(view).await;
        }
        let Site { world, machines, .. } = &self.site;
        let started = BTreeSet::from_iter(machines.lock().runs.values().map(|run| run.id.clone()));
        assert_eq!(started.len(), machines.lock().runs.len(), "an attempt ran under two names");
        assert_eq!(machines.lock().violations, [""; 0]);
        assert_eq!(world.outside.record.lock().violations, [""; 0]);
        assert_eq!(world.outside.cloud.instances(), [], "a VM has leaked");
        views
    }

    async fn judge_task(&self, TaskView { id, given, task, .. }: &TaskView) {
        let recent = task.attempts.last().and_then(|attempt| attempt.end.as_deref());
        // A job that gets no VM uses a retry too, and leaves no attempt.
        let jobs = self.site.world.outside.record.lock().task_jobs.get(&**id).map(BTreeSet::len);
        let exits =
            task.attempts.iter().filter(|it| it.end.as_ref().unwrap().cause == Cause::Exited);
        let faults = jobs.unwrap_or(0) - exits.count();
        match (
            task.state,
            recent.filter(|end| end.cause == Cause::Exited).and_then(|end| end.exit_code),
        ) {
            (State::Succeeded, code) => assert_eq!(code, Some(0), "{id}"),
            (State::Cancelled, _) => {
                assert!(self.cancelled.contains(&*given.name), "nobody cancelled {id}")
            }
            (_, Some(code)) => assert!(code != 0 && task.exit_code == Some(code), "{id}: {task:?}"),
            _ => {
                assert!(faults > given.request.retries as usize, "{id} had retries left: {task:?}")
            }
        }
        for (attempt, number) in task.attempts.iter().zip(1..) {
            let (end, id) = (attempt.end.as_ref().unwrap(), (id.clone(), number));
            let (run, is_harmed) = {
                let machines = self.site.machines.lock();
                let run = machines
                    .runs
                    .values()
                    .find(|run| run.id == id)
                    .map(|run| (run.command, run.log_size()));
                (run, machines.harmed.contains(&attempt.vm))
            };
            let mut cursor = LogCursor::default();
            cursor.attempt = number;
            self.site.check_log(&id.0, &mut cursor).await.unwrap();
            match (end.cause, run) {
                (Cause::VmLost, Some(_)) => assert!(
                    is_harmed || self.cancelled.contains(&*given.name),
                    "{id:?} was given up on a sound VM: {end:?}"
                ),
                (Cause::Exited | Cause::Cancelled | Cause::Drained, Some((command, log_size)))
                    if end.exit_code.is_some() =>
                {
                    assert_eq!(cursor.offsets, [log_size; 2], "the log of {id:?} is short");
                    assert!(
                        self.outputs(&id).await == contents(&id, 0..command.output_bytes),
                        "the outputs of {id:?}"
                    );
                }
                (Cause::Exited, None) => panic!("{id:?} never ran"),
                _ => {}
            }
        }
    }

    async fn outputs(&self, (id, number): &(String, usize)) -> Vec<u8> {
        let (tasks, mut all) = (self.site.tasks(), Vec::new());
        let outputs = tasks.outputs(id, *number).await.unwrap();
        while (all.len() as u64) < outputs.size {
            all.extend_from_slice(&tasks.read_outputs(&outputs, all.len() as u64).await.unwrap());
        }
        all
    }
}
