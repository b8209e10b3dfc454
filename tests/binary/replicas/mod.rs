//! Replicas on a real etcd.

mod bad_days;
mod chaos;
mod etcd;
mod store;

use std::fs;

use rustix::process::Signal;

use crate::certificates::issue;
use crate::daemon::*;
use etcd::{Etcd, LEASE};

fn store_table(endpoints: &[String]) -> String {
    format!("[store]\nkind = 'etcd'\nendpoints = {endpoints:?}\nlease = '{LEASE:?}'\n")
}

/// Waits for a replica to lead. `except` is not asked, since it may be dead or paused.
async fn leader(replicas: &[Daemon], except: Option<usize>) -> usize {
    let leads = |n: &usize| Some(*n) != except && replicas[*n].get("/readyz", "").1 == "leading\n";
    eventually("a replica leads", async || (0..replicas.len()).find(leads)).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_fleet_moves_to_etcd_and_back_untouched() {
    let (etcd, mut daemon) = (Etcd::start(1).await, Daemon::serving("").await);
    for (n, config) in [store_table(&etcd.addresses), String::new()].iter().enumerate() {
        daemon.run(&format!("place job-{n} cpu=8 --wait"));
        let before = (daemon.status().await.fleet_id, daemon.jobs().await, daemon.vms().await);
        daemon.run("backup fleet.bak --force");
        daemon.signal(Signal::TERM);
        assert!(daemon.exited().await.success());

        daemon.configure(config);
        daemon.run("restore fleet.bak --config fleetfit.toml --force --no-hold");
        assert_eq!(
            daemon.cli(&["restore", "fleet.bak", "--config", "fleetfit.toml"]).status.code(),
            Some(4)
        );
        assert_eq!(daemon.json("verify --config fleetfit.toml")["jobs"], n + 1);
        daemon.start().await;
        assert_eq!(
            (daemon.status().await.fleet_id, daemon.jobs().await, daemon.vms().await),
            before
        );
    }
    assert_eq!(daemon.mock_vms().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd and etcdctl"]
async fn replicas_use_tls_and_credentials_and_clients_take_several_addresses() {
    let mut etcd = Etcd::new(
        1,
        "https",
        "--cert-file e.pem --key-file e.key --trusted-ca-file e-ca.pem --client-cert-auth",
    );
    let dir = etcd.dir.path().to_owned();
    ["e", "f"].iter().for_each(|name| issue(&dir, name));
    fs::write(dir.join("secret"), "0123456789abcdef").unwrap();
    etcd.revive(0);
    // The certificate names 127.0.0.1, which a relay makes etcd's address.
    let relay = etcd::Relay::to(&etcd.addresses).await;
    let url = format!("https://{}", relay.addresses[0]);
    for line in ["user add root:0123456789abcdef", "user grant-role root root", "auth enable"] {
        let line = format!("--endpoints {url} --cacert e-ca.pem --cert e.pem --key e.key {line}");
        let done = async || {
            command("etcdctl")
                .args(line.split(' '))
                .current_dir(&dir)
                .output()
                .unwrap()
                .status
                .success()
                .then_some(())
        };
        eventually(&line, done).await;
    }

    let config = format!(
        "tls = {{ cert_file = '@f.pem', key_file = '@f.key', client_ca_file = '@f-ca.pem' }}\n\
         auth.tokens.a = {{ role = 'admin', file = '@secret' }}\n{}\
         ca_file = '@e-ca.pem'\ncert_file = '@e.pem'\nkey_file = '@e.key'\nuser = 'root'\npassword_file = '@secret'",
        store_table(&[url]).replace("'2s'", "'5s'")
    );
    let at = |text: &str| text.replace('@', &format!("{}/", dir.display()));
    let mut first = Daemon::serving(&at(&config)).await;
    let flags = at("--ca-file @f-ca.pem --cert-file @f.pem --key-file @f.key --token-file @secret");
    let placed = first.json(&format!("place a cpu=1 --wait {flags}"));
    let second = Daemon::serving(&at(&config)).await;
    assert_eq!(second.json(&format!("jobs a {flags}"))["job"], placed["job"]);
    assert!(second.log().contains("standing by"));
    second.run(&format!("resume default {flags}"));
    let logged = |daemon: &Daemon, words| {
        daemon.log().lines().any(|line| line.contains("ResumePool") && line.contains(words))
    };
    assert!(logged(&second, "token a") && logged(&first, "token a") && logged(&first, "target="));

    first.signal(Signal::TERM);
    assert!(first.exited().await.success());
    eventually("the standby leads", async || {
        second.log().contains("leading the fleet").then_some(())
    })
    .await;
    let both = format!("--endpoint {},{} {flags}", first.address, second.address);
    assert_eq!(first.json(&format!("jobs a {both}"))["job"], placed["job"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn the_client_holds_200_jobs_through_a_failover() {
    use crate::client::*;
    let etcd = Etcd::start(1).await;
    let config = SHORT_HISTORY.to_owned() + &store_table(&etcd.addresses);
    let mut replicas = [Daemon::serving(&config).await, Daemon::serving(&config).await];
    let client = client_of(&[&replicas[0].address, &replicas[1].address]);
    let jobs = hold_200(&client).await;
    let old = leader(&replicas, None).await;
    replicas[old].kill();
    let new = &replicas[leader(&replicas, Some(old)).await];
    let (lost, held) = close_a_vm(new, jobs);
    check_and_drop(new, client, lost, held).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn what_auto_learned_and_a_move_under_way_survive_a_failover() {
    let etcd = Etcd::start(1).await;
    let cloud = tempfile::tempdir().unwrap();
    let config = chaos::config(&etcd.addresses, cloud.path()).replace("cpu = 8", "cpu = 16")
        + "\n[pools.default]\npolicy = 'auto'";
    let mut replicas = [Daemon::serving(&config).await, Daemon::serving(&config).await];
    let old = leader(&replicas, None).await;
    crate::auto::make_it_switch(&replicas[old]).await;
    let vm = replicas[old].json("place mover cpu=1 --movable --wait")["job"]["vm_id"].clone();
    replicas[old].run(&format!("drain {}", vm.as_str().unwrap()));
    let asked = async || {
        replicas[old].json("jobs mover")["job"]["move"]["vm_id"].as_str().map(String::from)
    };
    let target = eventually("it is asked to move", asked).await;

    replicas[old].kill();
    let new = &replicas[leader(&replicas, Some(old)).await];
    assert_eq!(crate::auto::followed(new).await.unwrap(), "hybrid-first-fit");
    assert_eq!(new.json(&format!("move mover {target}"))["job"]["vm_id"], target);
}
