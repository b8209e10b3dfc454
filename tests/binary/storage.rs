//! The data directory: shared, full, damaged, too new, and synced.

use std::fs;
use std::os::unix::fs::FileExt;

use fleetfit_store::{Key, SledStore, Store};

use crate::daemon::*;

#[tokio::test]
async fn scenario_28_a_second_daemon_is_refused_the_store_and_the_port() {
    let daemon = Daemon::serving("").await;
    for (listen, words) in [
        ("127.0.0.1:0", "the data directory fleetfit-data is in use by another fleetfit process"),
        (&daemon.address, "the port is already in use"),
    ] {
        let output = daemon.cli(&["serve", "--listen", listen, "--http-listen", "127.0.0.1:0"]);
        assert!(!output.status.success() && text(&output.stderr).contains(words), "{output:?}");
    }
    assert!(daemon.place("a", "cpu=1").await.opened_vm);
}

#[tokio::test]
async fn totals_and_the_order_of_opening_survive_a_restart() {
    let mut daemon = Daemon::serving("history.snapshot_every = 5").await;
    for line in
        ["place a cpu=7", "place b cpu=5", "place c cpu=6", "place gone cpu=8", "release gone"]
    {
        daemon.run(line);
    }
    let (before, vms) = (daemon.settled().await, daemon.vms().await);
    daemon.restart().await;
    let after = daemon.status().await;
    assert_eq!(
        (&after.fleet_id, after.revision, after.pools[0].vms_opened),
        (&before.fleet_id, before.revision, 4)
    );
    assert!(after.pools[0].vm_seconds > before.pools[0].vm_seconds);
    assert_eq!(daemon.vms().await, vms);
    assert_eq!(daemon.place("d", "cpu=2").await.job.unwrap().vm_id, vms[1].vm_id);
}

#[tokio::test]
async fn scenario_30_a_full_disk_stops_the_daemon_and_loses_nothing_acknowledged() {
    let mut daemon = Daemon::new("");
    // A limit on file size fails writes as a full disk does, and needs no privilege.
    daemon.wrapper =
        ["sh", "-c", r#"trap '' XFSZ; ulimit -f 9000; exec "$@""#, "sh"].map(String::from).into();
    daemon.start().await;
    let (mut client, mut acknowledged) = (daemon.placement(), 0);
    let job = |n: i64| fleetfit_proto::v1::PlaceRequest {
        labels: (0..32)
            .map(|key| {
                (
                    key.to_string(),
                    (0..12).map(|_| format!("{:016x}", rand::random::<u64>())).collect(),
                )
            })
            .collect(),
        ..place(&n.to_string(), "cpu=1m")
    };
    while client.place(job(acknowledged)).await.is_ok() {
        acknowledged += 1;
        assert!(acknowledged < 5000, "the disk never filled");
    }
    assert_eq!(daemon.exited().await.code(), Some(1));
    assert!(daemon.log().contains("the data directory fleetfit-data failed: "), "{}", daemon.log());

    daemon.wrapper.clear();
    daemon.start().await;
    let jobs = daemon.status().await.pools[0].job_count;
    assert!(
        acknowledged > 10 && (acknowledged..=acknowledged + 1).contains(&jobs),
        "{jobs} of {acknowledged}"
    );
    daemon.place("more", "cpu=1").await;
}

#[tokio::test]
async fn scenario_31_damaged_files_are_refused_and_never_give_an_empty_fleet() {
    type Damage = fn(&std::path::Path);
    let removed: Damage =
        |path| fs::remove_file(path).or_else(|_| fs::remove_dir_all(path)).unwrap();
    let garbage: Damage = |path| fs::write(path, vec![0x5a; 600_000]).unwrap();
    let cut: Damage =
        |path| fs::File::options().write(true).open(path).unwrap().set_len(10).unwrap();
    let spotted: Damage = |path| {
        fs::File::options().write(true).open(path).unwrap().write_all_at(&[0xff; 8], 100).unwrap()
    };
    let whole = [("sled", removed), ("writes", removed), ("writes", garbage)];
    let parts = ["sled/db", "log"]
        .map(|file| [removed, garbage, cut, spotted].map(|damage| (file, damage)));
    for (index, (file, damage)) in whole.into_iter().chain(parts.into_iter().flatten()).enumerate()
    {
        // The first run's jobs end up in sled, and the second's only in the log.
        let mut daemon = Daemon::new("");
        for run in 0..2 {
            daemon.start().await;
            for n in 0..5 {
                daemon.place(&format!("{run}-{n}"), "cpu=1").await;
            }
            daemon.kill();
        }
        damage(&daemon.path("fleetfit-data").join(file));
        // A supervisor would try again, and must get the same answer.
        for _ in 0..2 {
            match daemon.try_start().await {
                Err(log) => assert!(
                    log.contains("the data directory fleetfit-data is damaged: "),
                    "damage {index}: {log}"
                ),
                // sled keeps superseded copies of its pages, and a spot can fall on one.
                Ok(()) => {
                    assert_eq!((file, daemon.jobs().await.len()), ("sled/db", 10), "damage {index}")
                }
            }
            daemon.kill();
        }
    }
}

#[tokio::test]
async fn scenario_31_a_newer_format_is_refused() {
    let mut daemon = Daemon::new("");
    SledStore::open(&daemon.path("fleetfit-data"))
        .unwrap()
        .put(Key(0, 0, 0), b"999".into())
        .await
        .unwrap();
    let log = daemon.try_start().await.unwrap_err();
    assert!(log.contains("has format version 999") && log.contains("upgrade fleetfit"), "{log}");
}

#[tokio::test]
#[ignore = "needs strace"]
async fn the_sync_comes_between_the_write_and_the_reply() {
    let mut daemon = Daemon::new("");
    // With -D the daemon stays this test's own child, so that it can be killed.
    let strace =
        "strace -D -f -y -s 4096 -o calls -e trace=pwrite64,fdatasync,write,writev,sendto,sendmsg";
    daemon.wrapper = strace.split(' ').map(String::from).collect();
    daemon.start().await;
    daemon.run("place anchor cpu=1 --wait");
    // The id shares nothing with the rest of its event, so compression leaves it whole.
    daemon.place("QZXJWVKY", "cpu=1").await;

    let is_reply = |call: &str| call.contains("socket:[") && call.contains("QZXJWVKY");
    let read = async || {
        fs::read_to_string(daemon.path("calls")).ok().filter(|calls| calls.lines().any(is_reply))
    };
    let calls = eventually("strace has logged the reply", read).await;
    let calls: Vec<_> = calls.lines().take_while(|call| !is_reply(call)).collect();
    let written = calls
        .iter()
        .position(|call| call.contains("fleetfit-data/log>") && call.contains("QZXJWVKY"))
        .unwrap();
    let sync = calls[written..]
        .iter()
        .position(|call| call.contains("fdatasync(") && call.contains("fleetfit-data/log>"))
        .unwrap();
    let returned = |call: &&str| call.contains("fdatasync") && call.ends_with("= 0");
    assert!(calls[written + sync..].iter().any(returned), "{:#?}", &calls[written..]);
}
