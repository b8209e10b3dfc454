//! etcd at its quota, emptied, rolled back and with new credentials; and a standby under strain.

use std::fs;
use std::time::Duration;

use fleetfit_proto::v1;
use fleetfit_store::{Key, Store};
use tokio::task::JoinSet;

use super::etcd::{Etcd, Relay};
use super::{leader, store_table};
use crate::certificates::issue;
use crate::daemon::*;

async fn two_replicas(config: &str) -> [Daemon; 2] {
    let first = Daemon::serving(config).await;
    first.status().await;
    let second = Daemon::serving(config).await;
    second.status().await;
    [first, second]
}

async fn refuses(daemon: &Daemon, words: &str) {
    eventually(words, async || daemon.log().contains(words).then_some(())).await;
    let (said, metrics) =
        (text(&daemon.cli(&["place", "more", "cpu=1"]).stderr), daemon.get("/metrics", "").1);
    assert!(said.contains(words) && metrics.contains("fleetfit_store_trouble 1"), "{said}");
    assert_eq!(daemon.get("/readyz", "").0, 503);
}

async fn serves(daemon: &Daemon) {
    eventually("it serves", async || daemon.cli(&["status"]).status.success().then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd and etcdctl"]
async fn at_etcds_quota_calls_fail_with_the_cause_and_the_documented_recovery_works() {
    let etcd = Etcd::start_with(1, "--quota-backend-bytes 2000000").await;
    let history = "history = { events = 10, snapshot_every = 10, ended_jobs = 1 }\n";
    let daemon = Daemon::serving(&(history.to_owned() + &store_table(&etcd.addresses))).await;
    daemon.run("place kept cpu=1 --wait");
    let noise = || (0..16).map(|_| format!("{:016x}", rand::random::<u64>())).collect();
    let big = || v1::PlaceRequest {
        labels: (0..32).map(|key| (key.to_string(), noise())).collect(),
        ..place("big", "cpu=1")
    };
    let mut client = daemon.placement();
    while client.place(big()).await.is_ok() && client.release(release("big")).await.is_ok() {}
    refuses(&daemon, "space quota").await;

    let status: serde_json::Value =
        serde_json::from_str(&etcd.ctl("endpoint status -w json")).unwrap();
    etcd.ctl(&format!("compact --physical {}", status[0]["Status"]["header"]["revision"]));
    etcd.ctl("defrag");
    etcd.ctl("alarm disarm");
    serves(&daemon).await;
    assert_eq!(daemon.json("jobs kept")["job"]["state"], "JOB_STATE_RUNNING");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn an_etcd_that_comes_back_empty_is_refused_until_a_backup_is_restored() {
    let mut etcd = Etcd::start(1).await;
    let mut replicas = two_replicas(&store_table(&etcd.addresses)).await;
    replicas[0].run("place a cpu=1 --wait");
    replicas[0].run("backup fleet.bak");
    replicas[0].run("place b cpu=1 --wait");
    let fleet_id = replicas[1].status().await.fleet_id;
    etcd.kill(0);
    fs::remove_dir_all(etcd.dir.path().join("m0.etcd")).unwrap();
    etcd.revive(0);
    for replica in &replicas {
        refuses(replica, "but is now empty").await;
    }
    replicas[0].restart().await;
    refuses(&replicas[0], "but is now empty").await;

    replicas[0].run("restore fleet.bak --config fleetfit.toml");
    for replica in &replicas {
        serves(replica).await;
        assert_eq!(
            (replica.status().await.fleet_id, replica.jobs().await.len()),
            (fleet_id.clone(), 1)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_rollback_is_refused_even_by_an_idle_leader_until_an_operator_accepts_it() {
    let mut etcd = Etcd::start(1).await;
    let daemon = Daemon::serving(&store_table(&etcd.addresses).replace("'2s'", "'20s'")).await;
    daemon.run("place a cpu=1 --wait");
    for (line, job) in [("cp -r m0.etcd old", "b"), ("rm -r m0.etcd && mv old m0.etcd", "")] {
        etcd.kill(0);
        assert!(
            command("sh").args(["-c", line]).current_dir(&etcd.dir).status().unwrap().success()
        );
        etcd.revive(0);
        if !job.is_empty() {
            daemon.run(&format!("place {job} cpu=1 --wait"));
        }
    }
    refuses(&daemon, "has been rolled back to revision").await;

    daemon.run("backup older.bak --offline --config fleetfit.toml");
    daemon.run("restore older.bak --force --config fleetfit.toml");
    serves(&daemon).await;
    assert_eq!((daemon.jobs().await.len(), daemon.status().await.pools[0].held_vm_count), (1, 1));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn places_that_wait_on_a_standby_starve_no_renewal() {
    let etcd = Etcd::start(1).await;
    let slow = "limits.max_streams = 1024\npools.slow.provider = { kind = 'mock', start_delay = '1h' }\n[pools.default]\n";
    let [_leader, standby] =
        &two_replicas(&(slow.to_owned() + &store_table(&etcd.addresses).replace("'2s'", "'20s'")))
            .await;
    let mut waits = JoinSet::new();
    for connection in 0..4 {
        let client = standby.placement();
        for n in 0..600 {
            let request = v1::PlaceRequest {
                pool: "slow".into(),
                wait_ready: true,
                ..place(&format!("{connection}-{n}"), "cpu=1m")
            };
            let mut client = client.clone();
            waits.spawn(async move { client.place(request).await });
        }
    }
    eventually("they all wait", async || {
        (standby.status().await.pools[1].job_count == 2400).then_some(())
    })
    .await;
    standby.reload().await;
    standby.run("place leased cpu=1 --lease 5s --wait");
    for _ in 0..12 {
        standby.run("renew leased");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    assert!(waits.try_join_next().is_none());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_standby_takes_over_with_the_pools_that_were_last_committed() {
    let etcd = Etcd::start(1).await;
    for (prefix, is_told) in [("a", true), ("b", false)] {
        let store = format!("{}prefix = '{prefix}'\n", store_table(&etcd.addresses));
        let mut replicas = two_replicas(&format!("{store}[pools.default]\nmax_vms = 5")).await;
        replicas[0].run("place a cpu=8 --wait");
        for pools in ["[pools.default]\nmax_vms = 1", "[pools.renamed]"] {
            for replica in &replicas[..1 + usize::from(is_told)] {
                replica.configure(&format!("{store}{pools}"));
                replica.reload().await;
            }
        }
        replicas[0].kill();
        leader(&replicas, Some(0)).await;
        assert!(text(&replicas[1].cli(&["place", "b", "cpu=8"]).stderr).contains("limit of 1 VMs"));
        assert!(replicas[1].log().contains("those that were last committed stay"));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_standby_takes_over_with_a_pool_that_it_never_read_and_leaves_its_vms_alone() {
    let etcd = Etcd::start(1).await;
    let store = store_table(&etcd.addresses);
    let mut replicas = two_replicas(&format!("{store}[pools.default]\nmax_vms = 5")).await;
    replicas[0].configure(&format!("{store}[pools.default]\nmax_vms = 1\n[pools.two]"));
    replicas[0].reload().await;
    replicas[0].run("place a cpu=8 --wait");
    replicas[0].run("place b cpu=1 --pool two --wait");
    replicas[0].kill();
    leader(&replicas, Some(0)).await;
    assert!(text(&replicas[1].cli(&["place", "c", "cpu=8"]).stderr).contains("limit of 1 VMs"));
    assert!(replicas[1].run("place d cpu=1 --pool two").contains("is running"));
    assert!(replicas[1].run("status").contains("lack this pool's provider"));
    let quick = "provider = { kind = 'mock', poll_interval = '20ms', lost_after = '0s', visibility_timeout = '0s' }";
    replicas[1].configure(&format!("{store}[pools.default]\n[pools.two]\n{quick}"));
    replicas[1].reload().await;
    eventually("it has listed", async || {
        (replicas[1].status().await.pools[1].listing_count > Some(5)).then_some(())
    })
    .await;
    assert_eq!(replicas[1].jobs().await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd and etcdctl"]
async fn a_reload_reads_etcds_password_again() {
    let etcd = Etcd::start(1).await;
    for line in ["user add root:old", "user grant-role root root", "auth enable"] {
        etcd.ctl(line);
    }
    let mut daemon = Daemon::new(
        &(store_table(&etcd.addresses).replace("'2s'", "'5s'")
            + "user = 'root'\npassword_file = 'password'"),
    );
    fs::write(daemon.path("password"), "wrong").unwrap();
    daemon.start().await;
    refuses(&daemon, "invalid user ID or password").await;
    fs::write(daemon.path("password"), "old").unwrap();
    assert!(daemon.reload().await.contains("reloaded"));
    serves(&daemon).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_reload_reads_etcds_certificates_again() {
    let flags = "--cert-file e.pem --key-file e.key --trusted-ca-file e-ca.pem --client-cert-auth";
    let mut etcd = Etcd::new(1, "https", flags);
    let dir = etcd.dir.path().to_owned();
    issue(&dir, "e");
    etcd.revive(0);
    // The certificate names 127.0.0.1, which a relay makes etcd's address.
    let url = format!("https://{}", Relay::to(&etcd.addresses).await.addresses[0]);
    let files = "ca_file = '@e-ca.pem'\ncert_file = '@e.pem'\nkey_file = '@e.key'";
    let daemon = Daemon::serving(
        &(store_table(&[url]) + &files.replace('@', &format!("{}/", dir.display()))),
    )
    .await;
    serves(&daemon).await;

    issue(&dir, "other");
    fs::rename(dir.join("other.key"), dir.join("e.key")).unwrap();
    assert!(daemon.reload().await.contains("store.key_file does not go with the certificate"));

    etcd.kill(0);
    issue(&dir, "e");
    etcd.revive(0);
    refuses(&daemon, "etcd is out of reach").await;
    assert!(daemon.reload().await.contains("reloaded"));
    serves(&daemon).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_restore_is_taken_after_one_whose_clock_was_ahead() {
    let etcd = Etcd::start(1).await;
    let mut daemon = Daemon::serving(&store_table(&etcd.addresses)).await;
    daemon.run("place a cpu=1 --wait");
    daemon.run("backup fleet.bak");
    daemon.signal(rustix::process::Signal::TERM);
    daemon.exited().await;
    let files =
        fs::read_dir(daemon.path("fleetfit-data")).unwrap().map(|file| file.unwrap().path());
    let seen =
        files.into_iter().find(|path| path.extension().is_some_and(|it| it == "seen")).unwrap();
    let in_2100 = r#""restored":4102444800000000"#;
    fs::write(&seen, fs::read_to_string(&seen).unwrap().replace(r#""restored":null"#, in_2100))
        .unwrap();
    daemon.start().await;
    refuses(&daemon, "has been rolled back").await;
    daemon.run("restore fleet.bak --force --config fleetfit.toml");
    serves(&daemon).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd and etcdctl"]
async fn history_is_deleted_in_bounded_transactions() {
    let etcd = Etcd::start(1).await;
    let store = etcd.cluster("/fleet").campaign("a").await.unwrap().unwrap();
    for n in 0..601 {
        store.put(Key(2, n, 0), vec![1]).await.unwrap();
    }
    let revision = || {
        let status: serde_json::Value =
            serde_json::from_str(&etcd.ctl("endpoint status -w json")).unwrap();
        status[0]["Status"]["header"]["revision"].as_u64().unwrap()
    };
    let before = revision();
    store.delete(Key(2, 0, 0)..Key(2, 600, 0)).await.unwrap();
    assert_eq!(
        (revision() - before, store.scan(Key::ALL, 1 << 20).await.unwrap()),
        (3, vec![(Key(2, 600, 0), vec![1])])
    );
}
