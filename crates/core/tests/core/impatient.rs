//! A seeded simulation of callers who give up, among reloads, moving prices and restores.
//!
//! Players keep trying in a pool with headroom, while a long queue waits in another pool at a limit that
//! reloads change. Every command is one turn with a small allowance. `FLEETFIT_TEST_SEEDS` chooses the
//! seeds, as in `0..10000`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::bench::*;

const STEP: Duration = Duration::from_millis(250);
const STEPS: u64 = 480;
const LEASE: Duration = Duration::from_secs(2);
const ALLOWANCE: u64 = 100;
/// The least work that a tick gives each of the two pools, and a reload's quick look at a small queue.
const MOST_WORK: u64 = 2500;

#[test]
fn callers_who_keep_trying_are_served_and_no_turn_is_long() {
    let seeds = std::env::var("FLEETFIT_TEST_SEEDS").unwrap_or("0..10".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let seeds: Range<u64> = first.parse().unwrap()..end.parse().unwrap();
    let (served, gave_up) = seeds.map(Run::play).fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    assert!(served > 0 && gave_up > 0, "{served} were served, and {gave_up} gave up");
}

enum Player {
    /// It has been trying since then, and has no job just now.
    Trying(Timestamp),
    /// With when it began to try, and when it will give this job up.
    Waiting(JobId, Timestamp, Timestamp),
    /// Until then.
    Playing(JobId, Timestamp),
}

struct Run {
    seed: u64,
    rng: StdRng,
    fleet: Fleet,
    now: Timestamp,
    /// The pools `batch` and `games`.
    specs: [PoolSpec; 2],
    boot: Duration,
    price: Price,
    /// When the hold of the last restore is, or was, lifted.
    lifted: Timestamp,
    jobs: u64,
    served: u64,
    gave_up: u64,
}

impl Run {
    /// Returns how many players were served, and how many gave up.
    fn play(seed: u64) -> (u64, u64) {
        let mut run = Self::new(seed);
        let mut players: Vec<_> =
            (0..run.rng.random_range(1..12)).map(|_| Player::Trying(run.now)).collect();
        for _ in 0..STEPS {
            run.now = run.now + STEP;
            players = players.into_iter().map(|player| run.act(player)).collect();
            run.cloud();
            match run.rng.random_range(0..400) {
                0..60 => run.move_price(),
                60..64 => run.reload(),
                64 => run.restore(),
                _ => {}
            }
            if run.now == run.lifted {
                run.specs
                    .clone()
                    .iter()
                    .for_each(|it| _ = run.turn(|fleet, now| fleet.lift_holds(&it.name, now)));
            }
            while run.fleet.next_deadline(run.now).is_some_and(|due| due <= run.now) {
                run.turn(|fleet, now| fleet.tick(now));
            }
        }
        run.fleet.verify().unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
        (run.served, run.gave_up)
    }

    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let price = Price::per_hour(0.3).unwrap();
        let types = || {
            [
                VmType { spot: true, price, ..vm_type("spot", "cpu=8") },
                priced("steady", "cpu=8", 1.0),
            ]
        };
        let [mut batch, mut games] =
            ["batch", "games"].map(|name| slow(PoolSpec::new(name, types())));
        (batch.max_vms, batch.type_rule) = (Some(2), TypeRule::Cheapest);
        let resources = "cpu=2".parse().unwrap();
        games.headroom =
            Some(Headroom { jobs: rng.random_range(1..5), resources, idle_after: None });
        games.headroom_unit = if rng.random() { HeadroomUnit::Jobs } else { HeadroomUnit::Vms };
        let (now, boot) =
            (Timestamp::from_secs(1000), Duration::from_secs(rng.random_range(3..12)));
        let (fleet, specs) = (Fleet::default(), [batch, games]);
        let mut run = Self {
            seed,
            rng,
            fleet,
            now,
            specs,
            boot,
            price,
            lifted: now,
            jobs: 0,
            served: 0,
            gave_up: 0,
        };
        run.fleet.begin("impatient", Epoch(0), now);
        run.configure();
        for _ in 0..run.rng.random_range(0..500) {
            let spec = JobSpec { pool: "batch".into(), ..run.new_job("cpu=1") };
            run.turn(|fleet, now| fleet.place_on_terms(spec, Terms::queued(0), now)).unwrap();
        }
        run
    }

    fn new_job(&mut self, demand: &str) -> JobSpec {
        self.jobs += 1;
        job(&self.jobs.to_string(), demand)
    }

    /// Runs one command, and checks its work and its events.
    fn turn<T>(&mut self, command: impl FnOnce(&mut Fleet, Timestamp) -> T) -> T {
        let (seed, began) = (self.seed, self.fleet.work_done());
        self.fleet.allow_work(ALLOWANCE);
        let result = command(&mut self.fleet, self.now);
        let work = self.fleet.work_done() - began;
        assert!(work <= MOST_WORK, "seed {seed}: one turn made {work} visits");
        for event in self.fleet.drain_events() {
            match event.change {
                Change::Job(_, job) => {
                    assert!(!job.reason.contains("expired"), "seed {seed}: {job:?}")
                }
                Change::Vm(VmEvent::Closed, VmView { vm, .. }) if vm.pool == "games" => {
                    let was_booting = vm.provider_id().is_some() && vm.ready.is_none();
                    assert!(!was_booting, "seed {seed}: the boot of {} was thrown away", vm.id);
                }
                _ => {}
            }
        }
        result
    }

    fn act(&mut self, player: Player) -> Player {
        let now = self.now;
        match player {
            Player::Trying(since) => {
                let rules = Some(Rules { lease: Some(LEASE), ..Rules::default() }.into());
                let spec = JobSpec { pool: "games".into(), rules, ..self.new_job("cpu=2") };
                let id = self.turn(|fleet, now| fleet.place(spec, now)).unwrap().spec.id.clone();
                Player::Waiting(id, since, now + STEP * self.rng.random_range(1..8))
            }
            Player::Waiting(id, since, patience) => {
                self.turn(|fleet, now| fleet.renew(&id, now)).unwrap();
                // Other players may take the first VMs, and a sold-out type costs one more try.
                let waited = now - since.max(self.lifted);
                assert!(
                    waited <= 5 * self.boot,
                    "seed {}: a player has tried for {waited:?}",
                    self.seed
                );
                if self.fleet.job(&id).unwrap().state == JobState::Running {
                    self.served += 1;
                    Player::Playing(id, now + STEP * self.rng.random_range(1..200))
                } else if now >= patience {
                    self.gave_up += 1;
                    self.turn(|fleet, now| fleet.release(&id, now)).unwrap();
                    Player::Trying(since)
                } else {
                    Player::Waiting(id, since, patience)
                }
            }
            Player::Playing(id, until) if now >= until => {
                self.turn(|fleet, now| fleet.release(&id, now)).unwrap();
                Player::Trying(now)
            }
            Player::Playing(id, until) => {
                self.turn(|fleet, now| fleet.renew(&id, now)).unwrap();
                Player::Playing(id, until)
            }
        }
    }

    /// Takes each VM one step further. With odd seeds, the games' spot type is sold out.
    fn cloud(&mut self) {
        let vms = self.specs.iter().flat_map(|spec| self.fleet.vm_records(&spec.name));
        for vm in Vec::from_iter(vms.filter(|vm| vm.state != VmState::Ready)) {
            let is_sold_out = self.seed % 2 == 1 && vm.vm_type.spot && vm.pool == "games";
            let is_booted = vm.accepted.is_some_and(|at| at + self.boot <= self.now);
            self.turn(|fleet, now| match vm.launch {
                _ if vm.state == VmState::Stopping => fleet.vm_gone(vm.id, "", now),
                Launch::Pending if vm.clearance.zone().is_some() => {
                    fleet.begin_launch(vm.id, Name::default(), now);
                    match is_sold_out {
                        true => fleet.offering_failed(vm.id, Cause::NoCapacity, "sold out", now),
                        false => fleet.launch_accepted(vm.id, "i".into(), now),
                    }
                }
                _ if is_booted => fleet.vm_ready(vm.id, "host.invalid".into(), now),
                _ => {}
            });
        }
    }

    fn games(&self) -> PoolStatus {
        self.fleet.pool(&"games".into(), self.now).unwrap()
    }

    fn move_price(&mut self) {
        let back_offs =
            |run: &Self| Vec::from_iter(run.games().doubts.iter().map(|doubt| doubt.until));
        self.price = Price::per_hour(self.rng.random_range(0.2..0.4)).unwrap();
        let (prices, before) = (BTreeMap::from([("spot".into(), self.price)]), back_offs(self));
        for spec in self.specs.clone() {
            self.turn(|fleet, now| fleet.set_spot_prices(&spec.name, &prices, now));
        }
        assert_eq!(back_offs(self), before, "seed {}: a price changed a back-off", self.seed);
    }

    fn reload(&mut self) {
        self.specs[0].max_vms = Some(self.rng.random_range(1..80));
        self.specs[1].max_queued += 1;
        self.configure();
    }

    fn configure(&mut self) {
        let specs = self.specs.clone();
        self.turn(|fleet, now| fleet.configure(&specs, now)).unwrap();
        let price = self.games().spec.vm_types[0].price;
        assert_eq!(price, self.price, "seed {}: the market's price was forgotten", self.seed);
    }

    /// From a backup that was taken just now. Its VMs are held for a few seconds.
    fn restore(&mut self) {
        let backup = std::mem::take(&mut self.fleet).snapshot().with_vms_held();
        backup.into_items().for_each(|item| self.fleet.restore(item).unwrap());
        self.fleet.begin("unused", Epoch(self.rng.random()), self.now);
        self.lifted = self.now + STEP * self.rng.random_range(1..20);
        self.configure();
    }
}
