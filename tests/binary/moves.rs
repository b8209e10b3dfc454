//! Moves, through the commands, the client library and the simulator.

use tokio::time::timeout;

use crate::client::client_of;
use crate::daemon::*;

const EAGER: &str =
    "pools.default.consolidation = { moves_per_100_jobs = 100, interval = '100ms' }";

/// Fills a VM, which has room again once `goes` is released.
fn fill_a_vm(daemon: &Daemon) {
    for line in ["place stays cpu=4 --wait", "place goes cpu=4 --wait"] {
        daemon.run(line);
    }
}

#[tokio::test]
async fn a_move_is_shown_survives_a_kill_and_closes_the_vm_once_it_is_confirmed() {
    let mut daemon = Daemon::serving(EAGER).await;
    fill_a_vm(&daemon);
    daemon.run("place mover cpu=2 --movable --label a=b --wait");
    let before = daemon.status().await.revision;
    daemon.run("release goes");
    let asked = daemon.run(&format!("watch --after {before} --label a=b --count 1"));
    assert!(asked.contains("job move asked") && asked.contains("at mock-1.invalid"), "{asked}");

    daemon.restart().await;
    assert!(
        daemon.run("jobs").contains("asked to move to vm-1-")
            && daemon.run("status").contains("1 job(s) are moving")
    );
    let vm = daemon.json("jobs mover")["job"]["move"]["vm_id"].as_str().unwrap().to_owned();
    assert_eq!(daemon.cli(&["move", "mover", "vm-9-00000000"]).status.code(), Some(4));
    for _ in 0..2 {
        assert_eq!(daemon.json(&format!("move mover {vm}"))["job"]["vm_address"], "mock-1.invalid");
    }
    let pool = &daemon.settled().await.pools[0];
    assert_eq!((pool.vm_count, pool.moves_made, daemon.mock_vms().len()), (1, 1, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clients_callback_confirms_a_move_or_declines_it() {
    for confirms in [true, false] {
        let daemon = Daemon::serving(EAGER).await;
        fill_a_vm(&daemon);
        let (told, mut outcomes) = tokio::sync::mpsc::unbounded_channel();
        let job = client_of(&[&daemon.address]).job("mover").cpu(2).movable(move |asked| {
            let told = told.clone();
            async move { told.send(confirms && asked.confirm().await.is_ok()).unwrap() }
        });
        let job = job.await.unwrap();
        daemon.run("release goes");
        assert_eq!(timeout(PATIENCE, outcomes.recv()).await.unwrap(), Some(confirms));
        assert_eq!(job.address(), if confirms { "mock-1.invalid" } else { "mock-2.invalid" });
        let is_answered =
            async || (daemon.status().await.pools[0].moving_job_count == 0).then_some(());
        eventually("the move is answered", is_answered).await;
    }
}

#[test]
fn the_simulator_moves_all_jobs_a_share_or_those_of_a_column() {
    let daemon = Daemon::new("");
    let trace = "arrival,departure,cpu,movable\n0,1000,4,no\n0,100,4,\n0,1000,2,TRUE\n";
    std::fs::write(daemon.path("trace.csv"), trace).unwrap();
    let line = "simulate trace.csv --capacity cpu=8 --policy first-fit --moves-per-100-jobs 50";
    for (flags, moves, vm_seconds) in [
        ("", 1, 1180.0),
        (" --movable all --move-time 10s", 1, 1130.0),
        (" --movable 0%", 0, 2000.0),
    ] {
        let result = &daemon.json(&format!("{line}{flags}"))["results"][0];
        assert_eq!(
            (&result["moves"], &result["vm_seconds"]),
            (&moves.into(), &vm_seconds.into()),
            "{flags}"
        );
    }
}
