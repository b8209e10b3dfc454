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
        fs::File::options().write(true).open(path).unwrap().write_all_at(&[0xff; 8], 12).unwrap()
    };
    let whole = [("fleetfit-store", removed), ("writes", removed), ("writes", garbage)];
    let parts = [
        "fleetfit-store/sled-00000000/db",
        "fleetfit-store/log-00000000",
        "fleetfit-store/current",
    ]
    .map(|file| [removed, garbage, cut, spotted].map(|damage| (file, damage)));
    for (index, (file, damage)) in whole.into_iter().chain(parts.into_iter().flatten()).enumerate()
    {
        let mut daemon = Daemon::serving("").await;
        daemon.place("a", "cpu=1").await;
        daemon.kill();
        damage(&daemon.path("fleetfit-data").join(file));
        // A supervisor would try again, and must get the same answer.
        for _ in 0..2 {
            let log = daemon.try_start().await.unwrap_err();
            assert!(
                log.contains("the data directory fleetfit-data is damaged: "),
                "damage {index}: {log}"
            );
        }
    }
}

#[tokio::test]
async fn a_ruined_store_of_format_version_1_gives_a_message_and_is_left_as_it_is() {
    use rand::{RngExt, SeedableRng};
    let mut place = Daemon::new("");
    place.unpack_fixture(1);
    let (path, whole) = (place.path("fleetfit-data/sled/db"), place.json("verify"));
    let original = fs::read(&path).unwrap();
    for seed in 0..40 {
        let (mut rng, mut damaged) = (rand::rngs::StdRng::seed_from_u64(seed), original.clone());
        let at = rng.random_range(0..damaged.len().min(400));
        match seed % 3 {
            0 => damaged.truncate(at),
            1 => damaged[at..].iter_mut().take(rng.random_range(1..100)).for_each(|byte| *byte = 0),
            _ => damaged[at] ^= 1 << rng.random_range(0..8),
        }
        fs::write(&path, &damaged).unwrap();
        let output = place.cli(&["verify", "--json"]);
        let said = text(&output.stderr);
        match serde_json::from_slice::<serde_json::Value>(&output.stdout) {
            Ok(fleet) => assert_eq!(fleet, whole, "seed {seed}"),
            Err(_) => assert!(
                said.contains("is damaged: ") && !said.contains("panicked"),
                "seed {seed}: {said}"
            ),
        }
        assert!(fs::read(&path).unwrap() == damaged);
    }
    fs::remove_file(&path).unwrap();
    assert!(place.try_start().await.unwrap_err().contains("is damaged: "));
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
        .position(|call| call.contains("fleetfit-store/log-") && call.contains("QZXJWVKY"))
        .unwrap();
    let sync = calls[written..]
        .iter()
        .position(|call| call.contains("fdatasync(") && call.contains("fleetfit-store/log-"))
        .unwrap();
    let returned = |call: &&str| call.contains("fdatasync") && call.ends_with("= 0");
    assert!(calls[written + sync..].iter().any(returned), "{:#?}", &calls[written..]);
}
