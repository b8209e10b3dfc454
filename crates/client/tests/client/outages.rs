//! A replica hangs, or a daemon comes back with an older memory.

use std::time::Duration;

use fleetfit_client::{Client, Follower, full};

use crate::rig::{Rig, soon};

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_hangs_expires_no_lease() {
    let (leader, standby) = (Rig::start("").await, Rig::start("").await);
    standby.lead_to(&leader);
    let mut options = standby.options();
    options.endpoints.extend(leader.options().endpoints);
    leader.set_hung(true);
    let lease = Duration::from_secs(3);
    let job = Client::with(options).unwrap().job("a").cpu(1).lease(lease).await.unwrap();
    tokio::time::sleep(lease / 3).await;
    leader.set_hung(false);
    standby.set_hung(true);
    tokio::time::sleep(lease * 3 / 2).await;
    assert_eq!(leader.live_jobs().await.len(), 1);
    standby.cut();
    job.release().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_the_daemon_has_on_another_vm_or_not_at_all_is_lost() {
    let (original, restored) = (Rig::start("").await, Rig::start("").await);
    let client = original.client();
    let (moved, newer) =
        (client.job("moved").cpu(1).await.unwrap(), client.job("newer").cpu(1).await.unwrap());
    // The first of these losses may be heard of by a listing, but the next shows that the watch is open.
    for job_id in ["x", "y"].map(String::from) {
        let job = client.job(&job_id).cpu(1).await.unwrap();
        let release = full::ReleaseRequest { job_id, ..Default::default() };
        original.operator().await.placement.release(release).await.unwrap();
        soon(job.lost()).await;
    }
    // The other daemon is at a later revision, so the watch resumes there with no error.
    let (record, mut operator) = (moved.record(), restored.operator().await);
    for job_id in (0..20).map(|n| n.to_string()).chain(["moved".into()]) {
        let (resources, labels) = (record.resources.clone(), record.labels.clone());
        let request_id = record.request_id.clone();
        let request = full::PlaceRequest {
            job_id,
            resources,
            labels,
            request_id,
            wait_ready: true,
            ..Default::default()
        };
        operator.placement.place(request).await.unwrap();
    }
    original.lead_to(&restored);
    assert_eq!(soon(moved.lost()).await.reason(), "JOB_MISPLACED");
    assert!(soon(newer.lost()).await.to_string().contains("has ended"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs half a minute, for pings to go unanswered"]
async fn a_watch_notices_a_daemon_that_has_hung() {
    let rig = Rig::start("").await;
    let mut follower = Follower::start(rig.options(), Default::default()).await.unwrap();
    follower.next(|| ()).await.unwrap();
    rig.set_hung(true);
    let on_break = || rig.set_hung(false);
    tokio::time::timeout(Duration::from_secs(60), follower.next(on_break)).await.unwrap().unwrap();
}
