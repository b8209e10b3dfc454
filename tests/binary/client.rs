//! The Rust client library, against the real daemon.

use std::time::Duration;

use fleetfit_client::{Client, ErrorKind, Job, Options};
use fleetfit_proto::v1::operation::Request;
use rustix::process::Signal;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::daemon::*;

const LEASE: Duration = Duration::from_secs(6);
pub(crate) const SHORT_HISTORY: &str = "history = { events = 20, snapshot_every = 20 }\n";

pub(crate) fn client_of(addresses: &[&str]) -> Client {
    let mut options = Options::default();
    options.endpoints = addresses.iter().map(|address| address.to_string()).collect();
    Client::with(options).unwrap()
}

pub(crate) async fn hold_200(client: &Client) -> Vec<Job> {
    let place = |n| client.job(format!("job-{n}")).cpu(1).lease(LEASE).into_future();
    let placing: JoinSet<_> = (0..200).map(place).collect();
    placing.join_all().await.into_iter().map(Result::unwrap).collect()
}

/// Closes the first job's VM, and returns the jobs that were on others.
pub(crate) fn close_a_vm(daemon: &Daemon, jobs: Vec<Job>) -> (Vec<Job>, Vec<Job>) {
    let vm = jobs[0].vm_id();
    daemon.run(&format!("close {vm} --force"));
    jobs.into_iter().partition(|job| job.vm_id() == vm)
}

/// The lost jobs know it, the others outlast a lease, and dropping them all leaves nothing.
pub(crate) async fn check_and_drop(
    daemon: &Daemon,
    client: Client,
    lost: Vec<Job>,
    held: Vec<Job>,
) {
    for job in &lost {
        let loss = timeout(PATIENCE, job.lost()).await.unwrap();
        assert!(loss.kind() == ErrorKind::Lost && loss.to_string().contains("operator"), "{loss}");
    }
    sleep(LEASE + Duration::from_secs(1)).await;
    assert_eq!((daemon.jobs().await.len(), lost.len() + held.len()), (held.len(), 200));
    for job in &held {
        assert!(timeout(Duration::ZERO, job.lost()).await.is_err());
    }
    drop((client, lost, held));
    assert_eq!(daemon.jobs().await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_holds_200_jobs_through_a_kill_a_lost_vm_and_trimmed_history() {
    let mut daemon = Daemon::serving(SHORT_HISTORY).await;
    let (client, address) = (client_of(&[&daemon.address]), daemon.address.clone());
    let jobs = hold_200(&client).await;

    // On another port, the daemon moves on where the client cannot see it.
    daemon.restart().await;
    let (lost, held) = close_a_vm(&daemon, jobs);
    let unseen = daemon.status().await.revision;
    daemon.run(&format!("drain {}", held[0].vm_id()));
    while daemon.status().await.oldest_revision < unseen + 5 {
        daemon
            .batch([Request::Place(place("churn", "cpu=1")), Request::Release(release("churn"))])
            .await;
    }
    daemon.keep_port(&address);
    daemon.restart().await;

    assert!(timeout(PATIENCE, held[0].draining()).await.unwrap().reason.contains("operator"));
    check_and_drop(&daemon, client, lost, held).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_waits_holds_up_no_other_and_is_released_if_it_is_given_up() {
    let slow =
        "pools.slow.provider = { kind = 'mock', start_delay = '1h' }\npools.default.max_vms = 1";
    let daemon = Daemon::serving(slow).await;
    let client = client_of(&[&daemon.address]);
    let waiting = tokio::spawn(client.job("slow").pool("slow").cpu(1).into_future());
    let job = client.job("a").cpu(8).memory("4GB").await.unwrap();
    assert_eq!(job.address(), "mock-1.invalid");

    for (request, kind) in [
        (client.job("a").cpu(1), ErrorKind::Conflict),
        (client.job("b").cpu(1), ErrorKind::Limit),
        (client.job("b").cpu("lots"), ErrorKind::Invalid),
        (client.job("b").pool("none").cpu(1), ErrorKind::NotFound),
        (
            client.job("b").pool("slow").cpu(1).timeout(Duration::from_millis(50)),
            ErrorKind::TimedOut,
        ),
    ] {
        assert_eq!(request.await.unwrap_err().kind(), kind);
    }
    waiting.abort();
    job.release().await.unwrap();
    eventually("nothing is left", async || daemon.jobs().await.is_empty().then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_place_that_is_given_up_while_the_daemon_hangs_leaks_nothing() {
    let daemon = Daemon::serving("").await;
    let client = client_of(&[&daemon.address]);
    let first = client.job("a").cpu(1).await.unwrap();
    daemon.pause();
    assert!(
        timeout(Duration::from_millis(200), client.job("b").cpu(1).into_future()).await.is_err()
    );
    drop(first);
    daemon.signal(Signal::CONT);
    let again = client.job("a").cpu(2).await.unwrap();
    let only_the_new_one = async || {
        (daemon.jobs().await.len() == 1 && daemon.cli(&["jobs", "b"]).status.success())
            .then_some(())
    };
    eventually("b has come and gone", only_the_new_one).await;
    assert_eq!(daemon.jobs().await[0].job_id, again.id());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_that_is_replaced_leaks_no_job() {
    let mut daemon = Daemon::new("auth.tokens.a = { role = 'place', file = 'token' }");
    std::fs::write(daemon.path("token"), "a".repeat(16)).unwrap();
    daemon.start().await;
    let mut options = Options::default();
    (options.endpoints, options.token_file) =
        (vec![daemon.address.clone()], Some(daemon.path("token")));
    let job = Client::with(options).unwrap().job("a").cpu(1).await.unwrap();
    std::fs::write(daemon.path("token"), "b".repeat(16)).unwrap();
    daemon.reload().await;
    eventually("the old connections are cut", async || {
        daemon.log().contains("revoked").then_some(())
    })
    .await;
    sleep(Duration::from_millis(200)).await;
    job.release().await.unwrap();
    assert_eq!(daemon.run("jobs --token-file token"), "no jobs\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn bench_drives_the_daemon_through_the_client_and_calls_are_gathered() {
    let daemon = Daemon::serving("").await;
    let operations =
        daemon.json("bench --client --duration 500ms --live 500")["operations"].clone();
    let metrics = daemon.get("/metrics", "").1;
    let batches = metrics.split_once(r#"rpc_duration_seconds_count{method="Batch"} "#).unwrap().1;
    let batches: u64 = batches.lines().next().unwrap().parse().unwrap();
    let operations = operations.as_u64().unwrap();
    assert!(operations > 0 && batches < operations + 1000, "{batches} calls for {operations}");
    assert_eq!(daemon.jobs().await, []);
}
