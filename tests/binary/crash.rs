//! SIGKILL at seeded moments under load, start-up included.
//!
//! `FLEETFIT_TEST_KILLS` sets the number of kills, and `FLEETFIT_TEST_SEED` the seed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fleetfit_proto::v1::{self, operation::Request, operation_result::Result as Outcome};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::task::JoinSet;

use crate::daemon::*;
use crate::history::{Caller, Watched, check, setting};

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

fn mock_cloud(daemon: &Daemon) -> Vec<(String, String)> {
    daemon.mock_vms().into_iter().map(|vm| (vm.vm_id.into(), vm.provider_id.into())).collect()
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
            check(&daemon, &callers, &mut watched, mock_cloud).await;
        }
        let load: JoinSet<_> = callers
            .drain(..)
            .map(|caller| caller.run(daemon.placement(), Default::default()))
            .collect();
        let pause = Duration::from_millis(rng.random_range(1..300));
        tokio::time::timeout(pause, watched.follow(daemon.placement(), i64::MAX))
            .await
            .unwrap_err();
        daemon.kill();
        callers = load.join_all().await;
    }
    daemon.start().await;
    check(&daemon, &callers, &mut watched, mock_cloud).await;
    let acknowledged: u64 = callers.iter().map(|caller| caller.acknowledged).sum();
    assert!(acknowledged > kills, "there was no load");
    println!(
        "{kills} kills, {during_start_up} in start-up; {acknowledged} operations, {} events",
        watched.revision
    );
}

/// Such batches are decided and written, and such a snapshot is written, on threads of their own.
#[tokio::test(flavor = "multi_thread")]
async fn scenario_29_nor_does_it_with_full_batches_and_a_large_snapshot() {
    let mut daemon = Daemon::serving("history.snapshot_every = 22000").await;
    let (acknowledge, mut acknowledged) = tokio::sync::mpsc::unbounded_channel();
    let mut callers = JoinSet::new();
    for caller in 0..4 {
        let (mut client, acknowledge) = (daemon.placement(), acknowledge.clone());
        callers.spawn(async move {
            for call in 0.. {
                let id = |n| format!("{caller}-{call}-{n}");
                let places = (0..1000).map(|n| Request::Place(place(&id(n), "cpu=1m")));
                let Ok(reply) = client.batch(batch(places)).await else { return };
                acknowledge.send(reply.into_inner().results).unwrap();
            }
        });
    }
    drop(acknowledge);
    let mut placed = BTreeMap::new();
    while let Some(results) = acknowledged.recv().await {
        placed.extend(results.into_iter().map(|result| match result.result {
            Some(Outcome::Place(v1::PlaceResponse { job: Some(job), .. })) => {
                (job.job_id, job.vm_id)
            }
            other => panic!("{other:?}"),
        }));
        if placed.len() == 32_000 {
            daemon.kill();
        }
    }
    daemon.start().await;
    let mut options = fleetfit_client::Options::default();
    options.endpoints = vec![daemon.address.clone()];
    let jobs = options.connect().await.unwrap().jobs(Default::default()).await.unwrap().jobs;
    let kept: BTreeMap<_, _> = jobs.into_iter().map(|job| (job.job_id, job.vm_id)).collect();
    assert!(placed.len() >= 32_000 && placed.iter().all(|(job, vm)| kept.get(job) == Some(vm)));
    assert_eq!(kept.len() % 1000, 0, "a batch is kept whole or not at all");
}
