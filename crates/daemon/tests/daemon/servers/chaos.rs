//! Seeded chaos, with the faults that [tasks](crate::tasks) are tested under, and with rollouts and matchmakers
//! that retry or give up. `FLEETFIT_TEST_SEEDS=A..B` chooses the seeds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fleetfit_servers::ErrorKind;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::simulation::{maybe, on_virtual_time, seeds};

const STEPS: usize = 80;

#[test]
fn whatever_fails_a_server_is_given_once_gets_its_payload_and_is_not_stopped() {
    let sessions = seeds(10).map(|seed| {
        println!("seed {seed}");
        on_virtual_time(simulate(seed))
    });
    assert!(sessions.sum::<usize>() > 0, "no claim was served");
}

struct Chaos {
    arcade: Arcade,
    rng: StdRng,
    /// Every claim that was sent, and the sessions that the replies gave, by request id.
    requests: Vec<ClaimRequest>,
    sessions: BTreeMap<String, Session>,
    cancelled: BTreeSet<String>,
}

/// Returns how many sessions there were.
async fn simulate(seed: u64) -> usize {
    let (mut arcade, mut rng) = (Arcade::new(seed).await, StdRng::seed_from_u64(seed));
    arcade.site.world.spec.max_vms = maybe(&mut rng, |rng| rng.random_range(1..4));
    arcade.site.world.spec.idle_timeout = secs(*[0, 60].choose(&mut rng).unwrap());
    arcade.warm_up("ready = 3").await;
    arcade.site.machines.lock().chance = *[0.0, 0.002, 0.01].choose(&mut rng).unwrap();
    let (requests, sessions, cancelled) = Default::default();
    let mut chaos = Chaos { arcade, rng, requests, sessions, cancelled };
    for step in 0..STEPS {
        let (mut rng, harness) =
            (StdRng::from_rng(&mut chaos.rng), &chaos.arcade.site.world.harness);
        *harness.crash_at.lock() = Box::new(move |_| rng.random_bool(0.005));
        if harness.crashed.clone().run_until_cancelled(chaos.act(step)).await.is_none() {
            chaos.arcade.site.world.crash();
            wait(*[0, 0, 1, 30, 5000].choose(&mut chaos.rng).unwrap()).await;
            chaos.arcade.restart().await;
        }
    }
    chaos.arcade.site.machines.lock().chance = 0.0;
    chaos.arcade.restart().await;
    chaos.judge().await;
    chaos.sessions.len()
}

impl Chaos {
    async fn act(&mut self, step: usize) {
        let Self { arcade, rng, requests, cancelled, .. } = self;
        let busy = arcade
            .site
            .machines
            .lock()
            .runs
            .values()
            .filter(|it| it.is_running())
            .map(|it| it.vm)
            .choose(rng);
        match (rng.random_range(0..20), requests.choose(rng).cloned(), busy) {
            (0..9, ..) => {
                let request = claim(&step.to_string(), *[1, 30, 600].choose(rng).unwrap());
                requests.push(patient(request, secs(*[0, 0, 40].choose(rng).unwrap())));
                self.send(self.requests.last().unwrap().clone()).await;
            }
            (9..12, Some(request), _) => self.send(request).await,
            (12, Some(ClaimRequest { request_id, .. }), _) => {
                cancelled.insert(request_id.to_string());
                arcade.servers().cancel_claim("".into(), request_id).await.unwrap();
            }
            (13..15, ..) => {
                let builds = [SOUND, SOUND, NEWER, NEWER, CRASHES, CRASHES_ONCE_READY, NEVER_READY];
                let idle = ["", "idle_after = '30s'"].choose(rng).unwrap();
                let more = format!("ready = {}\n{idle}", rng.random_range(0..6));
                arcade.roll_out(*builds.choose(rng).unwrap(), &more).await;
            }
            (15, _, Some(vm)) => {
                arcade.site.machines.lock().cut_off(vm, secs(rng.random_range(1..300)))
            }
            (16, _, Some(vm)) => {
                _ = arcade.site.world.run(move |fleet, now| fleet.drain_vm(vm, now)).await
            }
            (17, ..) => *arcade.site.bucket.down_until.lock() = Some(Instant::now() + secs(100)),
            _ => {}
        }
        let longest = *[10, 20_000].choose(&mut self.rng).unwrap();
        sleep(Duration::from_millis(self.rng.random_range(0..longest))).await;
    }

    /// The matchmaker may give up before the reply.
    async fn send(&mut self, request: ClaimRequest) {
        let (id, patience) =
            (request.request_id.to_string(), *[1, 10_000, 100_000].choose(&mut self.rng).unwrap());
        let Ok(reply) = timeout(Duration::from_millis(patience), self.arcade.claim(request)).await
        else {
            return;
        };
        match (reply, self.sessions.get(&id)) {
            (Ok(session), Some(earlier)) => {
                assert_eq!((&session.task_id, &session.claim), (&earlier.task_id, &earlier.claim))
            }
            (Ok(session), None) => {
                assert!(
                    self.arcade.run_of(&session, |run| run.is_ready()),
                    "{session:?} was never ready"
                );
                self.sessions.insert(id, session);
            }
            (Err(error), earlier) => {
                assert!(
                    earlier.is_none() || error.kind == ErrorKind::Ended,
                    "{id} had a session, and now: {error}"
                )
            }
        }
    }

    /// Once all is calm, the newest build is ready in full, and in the end nothing is left behind.
    async fn judge(&mut self) {
        let arcade = &mut self.arcade;
        arcade.roll_out(NEWER, "ready = 4").await;
        wait(2500).await;
        let status = arcade.status().await;
        assert_eq!((status.ready, status.outdated, status.claimed), (4, 0, 0));
        assert_eq!((arcade.unclaimed(NEWER), arcade.vms()), (4, 1));
        arcade.write_settings("");
        arcade.reload().await;
        wait(200).await;
        assert_eq!(arcade.vms(), 0, "a VM has leaked");
        arcade.check();

        let views = arcade.site.all().await;
        let machines = arcade.site.machines.lock();
        let payloads =
            Vec::from_iter(machines.runs.values().filter_map(|run| run.payload.as_ref()));
        assert_eq!(BTreeSet::from_iter(&payloads).len(), payloads.len(), "a claim got two servers");
        let tasks = BTreeSet::from_iter(self.sessions.values().map(|it| &it.task_id));
        assert_eq!(tasks.len(), self.sessions.len(), "a server was given twice");
        for (id, session) in self.sessions.iter().filter(|(id, _)| !self.cancelled.contains(*id)) {
            let run = machines.runs.values().find(|run| run.id.0 == *session.task_id).unwrap();
            let has_payload =
                run.payload.as_ref().is_some_and(|it| it.ends_with(&format!(" {id}")));
            let is_excused = machines.harmed.contains(&run.vm) || run.command.seconds < FOR_EVER;
            let task = &views.iter().find(|view| *view.id == *session.task_id).unwrap().task;
            let ran_to_its_end = has_payload && task.exit_code == Some(run.command.exit_code as u8);
            assert!(!run.was_stopped() && (ran_to_its_end || is_excused), "{session:?}: {task:?}");
        }
    }
}
