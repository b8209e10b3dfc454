//! A seeded simulation of players who hold short leases and soon give up, while the daemon stalls, crashes,
//! reloads and is restored, and the market's price moves. `FLEETFIT_TEST_SEEDS` chooses the seeds.
//!
//! The bound on the work of a turn needs large pools, so the core's own simulation checks that.

use std::time::Duration;

use fleetfit_core::*;
use fleetfit_provider::mock::MockSettings;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::{advance, sleep};

use crate::simulation::{on_virtual_time, seeds};
use crate::world::*;

/// Each player renews its lease this often.
const STEP: Duration = Duration::from_millis(300);
const STEPS: u32 = 200;
/// The shortest that the API accepts.
const LEASE: Duration = secs(1);
const BOOT: Duration = secs(4);
/// Other players may take the first VMs that become ready.
const LONGEST_WAIT: Duration = secs(5 * BOOT.as_secs());

#[test]
fn no_renewed_lease_expires_and_a_player_who_keeps_trying_is_served() {
    let tallies = seeds(20).map(|seed| on_virtual_time(play(seed)));
    let (served, gave_up) = tallies.fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    assert!(served > 0 && gave_up > 0, "{served} were served, and {gave_up} gave up");
}

struct Player {
    /// `None` between its tries.
    job: Option<JobId>,
    /// When it began to try, by [`Run::played`]. `None` while it plays.
    trying_since: Option<Duration>,
    /// It gives up, or ends its game, after this many more steps.
    steps_left: u32,
}

struct Run {
    seed: u64,
    rng: StdRng,
    world: World,
    /// The time of the steps so far, which leaves out the daemon's stalls and outages.
    played: Duration,
    jobs: u64,
    served: u64,
    gave_up: u64,
}

/// Returns how many players were served, and how many gave up.
async fn play(seed: u64) -> (u64, u64) {
    let mut run = Run::start(seed).await;
    let new_player = |_| Player { job: None, trying_since: None, steps_left: 0 };
    let mut players: Vec<_> = (0..run.rng.random_range(1..5)).map(new_player).collect();
    for _ in 0..STEPS {
        for player in &mut players {
            run.act(player).await;
        }
        run.disturb().await;
        sleep(STEP).await;
        run.played += STEP;
    }
    run.world.run(|fleet, now| fleet.shut_down(&Name::default(), true, now)).await.unwrap();
    run.world.try_settle().await.unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
    assert_eq!(run.world.instances().len(), 0, "seed {seed}");
    (run.served, run.gave_up)
}

impl Run {
    async fn start(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut world = World::new(MockSettings { start_delay: BOOT, ..Default::default() }).await;
        let spot = VmType { spot: true, ..vm_type("spot", "cpu=4", 0.3) };
        world.spec = PoolSpec::new("default", [spot, vm_type("steady", "cpu=4", 1.0)]);
        let (jobs, resources) = (rng.random_range(1..4), "cpu=2".parse().unwrap());
        world.spec.headroom = Some(Headroom { jobs, resources, idle_after: None });
        world.spec.headroom_unit =
            if rng.random() { HeadroomUnit::Jobs } else { HeadroomUnit::Vms };
        world.tuning.spot_price_interval = secs(1);
        // After a crash in the middle of a launch, the daemon looks for the VM this long before it launches again.
        world.tuning.visibility_timeout = BOOT;
        world.start().await;
        Self { seed, rng, world, played: Duration::ZERO, jobs: 0, served: 0, gave_up: 0 }
    }

    async fn act(&mut self, player: &mut Player) {
        let Some(id) = player.job.clone() else {
            self.jobs += 1;
            let rules = Some(Rules { lease: Some(LEASE), ..Rules::default() }.into());
            let spec = JobSpec { rules, ..job(&self.jobs.to_string(), 2) };
            (player.job, player.steps_left) = (Some(spec.id.clone()), self.rng.random_range(1..6));
            player.trying_since.get_or_insert(self.played);
            self.world.run(|fleet, now| fleet.place(spec, now)).await.unwrap();
            return;
        };
        let (seed, own) = (self.seed, id.clone());
        let renew = move |fleet: &mut Fleet, now| fleet.renew(&own, now).and(fleet.job(&own));
        let job = self.world.run(renew).await.unwrap_or_else(|lost| panic!("seed {seed}: {lost}"));
        if job.state == JobState::Running && player.trying_since.take().is_some() {
            (self.served, player.steps_left) = (self.served + 1, self.rng.random_range(1..100));
        }
        let waited = player.trying_since.map(|since| self.played - since);
        assert!(waited <= Some(LONGEST_WAIT), "seed {seed}: a player has tried for {waited:?}");
        player.steps_left -= 1;
        if player.steps_left == 0 {
            self.gave_up += u64::from(waited.is_some());
            self.world.run(move |fleet, now| fleet.release(&id, now)).await.unwrap();
            player.job = None;
        }
    }

    async fn disturb(&mut self) {
        let (world, a_while) =
            (&mut self.world, Duration::from_millis(self.rng.random_range(500..4000)));
        match self.rng.random_range(0..400) {
            0..60 => {
                let price = Price::per_hour(self.rng.random_range(0.2..0.4));
                world.outside.record.lock().spot_price = price;
            }
            60..68 => self.reload().await,
            // A jump of the clock is what a paused process looks like from inside.
            68..72 => advance(a_while).await,
            72..76 => world.outside.record.lock().slow_write = a_while,
            76..78 => {
                world.crash();
                sleep(a_while).await;
                world.start().await;
            }
            78 => {
                world.restore().await;
                world.run(|fleet, now| fleet.lift_holds(&Name::default(), now)).await.unwrap();
            }
            _ => {}
        }
    }

    async fn reload(&mut self) {
        let is_market = |price: Price| price != Price::per_hour(0.3).unwrap();
        let had_market = is_market(self.world.status().await.spec.vm_types[0].price);
        self.world.spec.max_queued += 1;
        self.world.reload().await;
        let has_market = is_market(self.world.status().await.spec.vm_types[0].price);
        assert!(has_market || !had_market, "seed {}: the market's price was forgotten", self.seed);
    }
}
