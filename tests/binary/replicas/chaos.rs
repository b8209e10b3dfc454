//! Three replicas under load, through every kind of failure of theirs and of etcd's.
//!
//! `FLEETFIT_TEST_ROUNDS` sets the number of rounds, each of which has one failure.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::etcd::{Etcd, Hold, LEASE, Relay};
use super::{leader, store_table};
use crate::daemon::*;
use crate::history::{Caller, Watched, check, setting};

/// A cloud that all replicas share: one file for each VM, named by its ids.
const CLOUD: &str = r#"cd "$0" || exit
read -r request; vm=${request#*'"vm_id":"'}; vm=${vm%%'"'*}
case $1 in
launch) : >"$vm@$$"; echo "{\"provider_id\":\"$$\"}" ;;
terminate) id=${request#*'"provider_id":"'}; rm -f "$vm@${id%%'"'*}"; echo '{}' ;;
list) printf '{"vms":['; for f in *@*; do [ -e "$f" ] || continue
  printf '%s{"vm_id":"%s","provider_id":"%s","state":"running","address":"none.invalid"}' "$comma" "${f%@*}" "${f#*@}"; comma=,
  done; echo ']}' ;;
esac"#;

pub(super) fn config(endpoints: &[String], cloud: &Path) -> String {
    let provider = "kind = 'command'\npoll_interval = '100ms'\nvisibility_timeout = '500ms'\nlost_after = '1s'\ncalls_per_second = 1000";
    format!(
        "history = {{ snapshot_every = 500, ended_jobs = 2000, ended_vms = 50 }}\n{}\n\
         [[pools.default.vm_types]]\nname = 't'\ncapacity.cpu = 8\n\
         [pools.default.provider]\n{provider}\ncommand = ['sh', '-c', '''{CLOUD}''', {cloud:?}]",
        store_table(endpoints)
    )
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn failover_loses_nothing() {
    let mut rng = StdRng::seed_from_u64(setting("FLEETFIT_TEST_SEED", 1));
    let (mut etcd, cloud) = (Etcd::start(3).await, tempfile::tempdir().unwrap());
    let (mut replicas, mut relays) = (Vec::new(), Vec::new());
    for n in 0..3 {
        relays.push(Relay::to(&etcd.addresses).await);
        replicas.push(Daemon::serving(&config(&relays[n].addresses, cloud.path())).await);
    }
    let in_cloud = |_: &Daemon| {
        let names = fs::read_dir(&cloud)
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names
            .map(|name| name.split_once('@').map(|(vm, id)| (vm.into(), id.into())).unwrap())
            .collect()
    };
    let (mut callers, mut watched): (Vec<_>, _) =
        ((0..6).map(|n| Caller::new(n, &mut rng)).collect(), Watched::default());

    let rounds = setting("FLEETFIT_TEST_ROUNDS", 6);
    for round in 0..rounds {
        let old = leader(&replicas, None).await;
        let (clients, stop) = (
            Arc::new(Vec::from_iter(replicas.iter().map(Daemon::placement))),
            CancellationToken::new(),
        );
        // Each caller starts at a replica of its own, and moves on when a call fails or its turn ends.
        let call = |(first, mut caller): (usize, Caller)| {
            let (clients, stop) = (clients.clone(), stop.clone());
            async move {
                for client in
                    clients.iter().cycle().skip(first).take_while(|_| !stop.is_cancelled())
                {
                    // A paused replica never answers, so each turn has an end.
                    let turn = stop.child_token();
                    let end = turn.clone().drop_guard();
                    tokio::spawn(async move {
                        sleep(LEASE).await;
                        drop(end);
                    });
                    caller = caller.run(client.clone(), turn).await;
                    sleep(Duration::from_millis(20)).await;
                }
                caller
            }
        };
        let load: JoinSet<_> = callers.drain(..).enumerate().map(call).collect();
        let watch = async {
            for client in clients.iter().cycle().skip(round as usize) {
                _ = timeout(Duration::from_secs(1), watched.follow(client.clone(), i64::MAX)).await;
                sleep(Duration::from_millis(20)).await;
            }
        };
        let (pause, member) =
            (Duration::from_millis(rng.random_range(100..400)), rng.random_range(0..3));
        let failure = async {
            sleep(pause).await;
            match round % 6 {
                0 => replicas[old].kill(),
                1 => replicas[old].signal(Signal::STOP),
                2 => _ = relays[old].hold.send_replace(Hold::Everything),
                3 => etcd.kill(member),
                4 => (1..3).for_each(|n| etcd.kill((member + n) % 3)),
                _ => replicas[old].signal(Signal::TERM),
            }
            if round % 6 == 4 {
                sleep(LEASE + pause).await;
            } else {
                progress(&replicas[leader(&replicas, (round % 6 != 3).then_some(old)).await]).await;
            }
            match round % 6 {
                0 | 5 => replicas[old].restart().await,
                1 => replicas[old].signal(Signal::CONT),
                2 => _ = relays[old].hold.send_replace(Hold::Nothing),
                _ => (0..3).for_each(|member| etcd.revive(member)),
            }
            for replica in &replicas {
                progress(replica).await;
            }
        };
        tokio::select! { () = failure => {}, () = watch => {} }
        stop.cancel();
        callers = load.join_all().await;
        // A call that was given up may still be on its way, so each caller repeats it to the end.
        for caller in &mut callers {
            caller.settle(&replicas[round as usize % 3]).await;
        }
        check(&replicas[round as usize % 3], &callers, &mut watched, in_cloud).await;
    }
    let acknowledged: u64 = callers.iter().map(|caller| caller.acknowledged).sum();
    println!("{rounds} rounds; {acknowledged} operations, {} events", watched.revision);
}

/// Waits until the fleet, as seen through this replica, has committed more.
async fn progress(replica: &Daemon) {
    let revision = async || {
        Some(
            replica
                .fleet()
                .get_fleet(fleetfit_proto::v1::GetFleetRequest {})
                .await
                .ok()?
                .into_inner()
                .revision,
        )
    };
    let before = eventually("a replica answers", revision).await;
    eventually("the fleet makes progress", async || {
        revision().await.filter(|now| *now > before + 20)
    })
    .await;
}
