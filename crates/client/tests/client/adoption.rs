//! A program restarts without ending its jobs.

use std::time::Duration;

use fleetfit_client::{Client, ErrorKind, JobRequest, v1};

use crate::rig::{Rig, soon};

const LEASE: Duration = Duration::from_secs(2);

fn session(client: &Client, id: &str) -> JobRequest {
    client.job(id).cpu(8).label("game", "arena").lease(LEASE)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_program_to_adopt_a_job_holds_it_and_the_other_is_told() {
    let rig = Rig::start("").await;
    let (first, second) = (rig.client(), rig.client());
    let old = session(&first, "a").adopt().await.unwrap();
    assert_eq!(session(&second, "a").await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(session(&second, "a").cpu(1).adopt().await.unwrap_err().kind(), ErrorKind::Conflict);
    let _connected = second.job("other").cpu(1).await.unwrap();
    let drain = v1::DrainVmRequest { vm_id: old.vm_id() };
    rig.operator().await.fleet.drain_vm(drain).await.unwrap();

    let new = session(&second, "a").adopt().await.unwrap();
    assert_eq!(new.record().create_time, old.record().create_time);
    assert_eq!(soon(new.draining()).await.reason, "an operator drained it");
    assert_eq!(soon(old.lost()).await.reason(), "JOB_ADOPTED");
    old.release().await.unwrap();
    tokio::time::sleep(LEASE * 3 / 2).await;
    assert_eq!(rig.live_jobs().await.len(), 2);
    new.release().await.unwrap();
    assert_eq!(rig.live_jobs().await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn detached_jobs_are_listed_and_adopted_whether_they_run_or_wait() {
    let rig = Rig::start("pools.default.max_vms = 2").await;
    let first = rig.client();
    session(&first, "runs").await.unwrap().detach();
    first.job("unlabelled").cpu(8).await.unwrap().detach();
    drop(first);
    let labels = [("game".into(), "arena".into())].into();
    let resources = [("cpu".into(), "8".into())].into();
    let queued = fleetfit_client::full::PlaceRequest {
        job_id: "waits".into(),
        labels,
        resources,
        queue: true,
        ..Default::default()
    };
    rig.operator().await.placement.place(queued).await.unwrap();

    let second = rig.client();
    let listed = second.jobs().label("game", "arena").await.unwrap();
    assert_eq!(Vec::from_iter(listed.iter().map(|job| &job.job_id)), ["runs", "waits"]);
    assert!(listed[1].reason.ends_with("number 1 of 1, and the pool is at max_vms = 2"));
    assert_eq!(second.jobs().adopt().await.unwrap_err().kind(), ErrorKind::Invalid);
    let mut held = second.jobs().label("game", "arena").adopt().await.unwrap();
    assert_eq!(Vec::from_iter(held.iter().map(|job| job.address().is_empty())), [false, true]);
    assert!(second.jobs().label("game", "arena").adopt().await.unwrap().is_empty());

    tokio::time::sleep(LEASE * 3 / 2).await;
    assert_eq!(rig.live_jobs().await.len(), 3);
    held.remove(0).release().await.unwrap();
    crate::rig::until(async || !held[0].address().is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_adoption_that_is_given_up_leaves_the_job_running_and_can_be_tried_again() {
    let rig = Rig::start("").await;
    let client = rig.client();
    let request = |id: &str| client.job(id).cpu(1).label("game", "arena").adopt();
    request("a").await.unwrap().detach();
    rig.lose_replies();
    let calls = ["a", "new"].map(|id| tokio::spawn(request(id).into_future()));
    crate::rig::until(async || {
        let live = rig.live_jobs().await;
        live.len() == 2 && live[0].labels.contains_key("fleetfit/adoptions")
    })
    .await;
    calls.iter().for_each(tokio::task::JoinHandle::abort);
    rig.cut();
    crate::rig::until(async || rig.live_jobs().await.len() < 2).await;
    let held = soon(client.jobs().label("game", "arena").adopt()).await.unwrap();
    assert_eq!(Vec::from_iter(held.iter().map(|job| job.id())), ["a"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_handle_of_a_lost_job_neither_blocks_its_id_nor_sends_a_release_once_it_is_adopted() {
    let rig = Rig::start("").await;
    let (first, second) = (rig.client(), rig.client());
    let lost = first.job("a").cpu(1).await.unwrap();
    let taken = second.job("a").cpu(1).adopt().await.unwrap();
    assert_eq!(soon(lost.lost()).await.reason(), "JOB_ADOPTED");
    let _back = soon(first.job("a").cpu(1).adopt().into_future()).await.unwrap();
    assert_eq!(soon(taken.lost()).await.reason(), "JOB_ADOPTED");
    // A release that was sent would never be answered.
    rig.set_hung(true);
    soon(taken.release()).await.unwrap();
    rig.set_hung(false);
    rig.cut();
}
