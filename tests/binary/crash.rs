//! SIGKILL at seeded moments under load, start-up included.
//!
//! `FLEETFIT_TEST_KILLS` sets the number of kills, and `FLEETFIT_TEST_SEED` the seed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, EventType};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use tokio::task::JoinSet;
use tonic::transport::Channel;

use crate::daemon::*;

type Client = PlacementServiceClient<Channel>;

/// Frequent snapshots, and VMs that are slow enough to be caught in every state.
const CONFIG: &str = "
history = { snapshot_every = 100, ended_jobs = 200, ended_vms = 50, events = 50000 }
[pools.default.provider]
kind = 'mock'
start_delay = '20ms'
stop_delay = '10ms'
poll_interval = '10ms'
faults = { call_delay = '2ms' }
";

pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn scenario_29_sigkill_loses_nothing_that_was_acknowledged() {
    let mut rng = StdRng::seed_from_u64(setting("FLEETFIT_TEST_SEED", 1));
    let mut callers: Vec<_> = (0..8).map(|n| Caller::new(n, &mut rng)).collect();
    let (mut daemon, mut watched) = (Daemon::new(CONFIG), Watched::default());
    let (mut start_up, mut during_start_up) = (Duration::from_millis(30), 0);
    let kills = setting("FLEETFIT_TEST_KILLS", 20);
    for kill in 0..kills {
        if kill == 0 || rng.random_bool(0.3) {
            daemon.spawn();
            tokio::time::sleep(start_up.mul_f64(rng.random())).await;
            daemon.kill();
            during_start_up += 1;
            continue;
        }
        let began = Instant::now();
        daemon.start().await;
        start_up = began.elapsed();
        // Skipping the check at times means that kills also land while VMs are being recovered.
        if rng.random_bool(0.7) {
            check(&daemon, &callers, &mut watched).await;
        }
        let load: JoinSet<_> =
            callers.drain(..).map(|caller| caller.run(daemon.placement())).collect();
        let pause = Duration::from_millis(rng.random_range(1..300));
        _ = tokio::time::timeout(pause, watched.follow(daemon.placement(), i64::MAX)).await;
        daemon.kill();
        callers = load.join_all().await;
    }
    daemon.start().await;
    check(&daemon, &callers, &mut watched).await;
    let acknowledged: u64 = callers.iter().map(|caller| caller.acknowledged).sum();
    assert!(acknowledged > kills, "there was no load");
    println!(
        "{kills} kills, {during_start_up} in start-up; {acknowledged} operations, {} events",
        watched.revision
    );
}

async fn check(daemon: &Daemon, callers: &[Caller], watched: &mut Watched) {
    let revision = daemon.settled().await.revision;
    let (jobs, vms) = (daemon.jobs().await, daemon.vms().await);
    let listed: BTreeMap<_, _> =
        jobs.iter().map(|job| (job.job_id.clone(), job.vm_id.clone())).collect();

    let certain = |id: &String| {
        callers.iter().all(|caller| caller.in_doubt.as_ref().is_none_or(|(own, _)| own != id))
    };
    let acknowledged: BTreeMap<_, _> =
        callers.iter().flat_map(|c| &c.live).filter(|(id, _)| certain(id)).collect();
    assert_eq!(acknowledged, listed.iter().filter(|(id, _)| certain(id)).collect());

    for vm in &vms {
        let on_it = jobs.iter().filter(|job| job.vm_id == vm.vm_id);
        let cpu: u64 = on_it.map(|job| job.resources["cpu"].parse::<u64>().unwrap()).sum();
        assert!((1..=8).contains(&cpu) && vm.used["cpu"] == cpu.to_string(), "{vm:?} holds {cpu}");
    }
    let fleets: BTreeSet<_> =
        vms.iter().map(|vm| (vm.vm_id.clone(), vm.provider_id.clone())).collect();
    let mocks =
        daemon.mock_vms().into_iter().map(|vm| (vm.vm_id.to_string(), vm.provider_id.to_string()));
    assert_eq!(fleets, mocks.collect());

    watched.follow(daemon.placement(), revision).await;
    assert_eq!((watched.revision, &watched.live), (revision, &listed));
}

/// Places and releases jobs of its own, one at a time, and remembers what it was told.
struct Caller {
    name: u32,
    rng: StdRng,
    /// Each job's VM.
    live: BTreeMap<String, String>,
    /// The call that got no reply: a job, and its CPUs if it was being placed.
    in_doubt: Option<(String, Option<u32>)>,
    acknowledged: u64,
}

impl Caller {
    fn new(name: u32, rng: &mut StdRng) -> Self {
        Self {
            name,
            rng: StdRng::from_rng(rng),
            live: BTreeMap::new(),
            in_doubt: None,
            acknowledged: 0,
        }
    }

    /// Returns at the first call that fails, which the next run repeats.
    async fn run(mut self, mut client: Client) -> Self {
        loop {
            let retry = self.in_doubt.is_some();
            let (id, cpu) = self.in_doubt.take().unwrap_or_else(|| {
                match self.rng.random_range(0..24) < self.live.len() {
                    true => (self.live.keys().choose(&mut self.rng).unwrap().clone(), None),
                    false => (
                        format!("{}-{}", self.name, self.acknowledged),
                        Some(self.rng.random_range(1..=6)),
                    ),
                }
            });
            let reply = match cpu {
                Some(cpu) => client
                    .place(place(&id, &format!("cpu={cpu}")))
                    .await
                    .map(|r| r.into_inner().job),
                None => client.release(release(&id)).await.map(|r| r.into_inner().job),
            };
            match (reply, cpu) {
                (Ok(job), Some(_)) => assert!(self.live.insert(id, job.unwrap().vm_id).is_none()),
                (Ok(job), None) => {
                    assert_eq!(self.live.remove(&id), Some(job.unwrap().vm_id), "{id} moved")
                }
                // The first try took effect, and the short history here has forgotten it since.
                (Err(status), None) if retry && status.code() == tonic::Code::NotFound => {
                    _ = self.live.remove(&id)
                }
                (Err(status), _) => {
                    assert_eq!(refusal(&status).1, "", "{status}");
                    self.in_doubt = Some((id, cpu));
                    return self;
                }
            }
            self.acknowledged += 1;
        }
    }
}

/// The fleet as one watcher, resumed after each kill, believes it to be.
#[derive(Default)]
struct Watched {
    revision: i64,
    live: BTreeMap<String, String>,
}

impl Watched {
    async fn follow(&mut self, mut client: Client, until: i64) {
        let request = v1::WatchRequest { after_revision: Some(self.revision), pool: String::new() };
        let mut stream = client.watch(request).await.unwrap().into_inner();
        while self.revision < until {
            for event in stream.message().await.unwrap().unwrap().events {
                self.revision += 1;
                assert_eq!(event.revision, self.revision, "a gap or a repeat");
                match (event.r#type(), event.job) {
                    (EventType::JobPlaced, Some(job)) => {
                        assert_eq!(self.live.insert(job.job_id, job.vm_id), None, "a job moved")
                    }
                    (EventType::JobReleased, Some(job)) => {
                        assert_eq!(self.live.remove(&job.job_id), Some(job.vm_id))
                    }
                    (kind, _) => assert!(!matches!(
                        kind,
                        EventType::JobLost | EventType::JobFailed | EventType::VmLost
                    )),
                }
            }
        }
    }
}
