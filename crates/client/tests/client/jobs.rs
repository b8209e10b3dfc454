//! The life of a job that a client holds.

use std::time::Duration;

use fleetfit_client::{ErrorKind, full, v1};
use tokio::sync::mpsc;

use crate::rig::{Rig, soon, until};

#[tokio::test(flavor = "multi_thread")]
async fn every_part_of_a_request_reaches_the_daemon() {
    let rig = Rig::start(
        "pools.other = {}\n\
         pools.gpu.vm_types = [{ name = 't', capacity = { cpu = 8, memory = '8Gi', gpu = 2 }, \
         devices = ['gpu'], labels.arch = 'arm' }]",
    )
    .await;
    let request = rig.client().job("a").pool("gpu").cpu(0.5).memory("1Gi").gpu(2).priority(3);
    let request = request.label("team", "red").selector("arch", "arm").group("g", 4);
    let request = request.lease(Duration::from_secs(60)).expected_duration(Duration::from_secs(90));
    let job = request.await.unwrap();

    let [seen] = &rig.live_jobs().await[..] else { panic!("one job should be live") };
    let resources = Vec::from_iter(seen.resources.values());
    assert_eq!((&*seen.pool, resources), ("gpu", vec![&"500m".into(), &"2".into(), &"1Gi".into()]));
    assert_eq!((&*seen.labels["team"], &*seen.selector["arch"]), ("red", "arm"));
    assert_eq!(seen.group, Some(v1::JobGroup { name: "g".into(), max_per_vm: 4 }));
    assert_eq!((seen.queue, seen.priority, seen.movable), (true, 3, false));
    assert_eq!((seen.lease.unwrap().seconds, seen.expected_duration.unwrap().seconds), (60, 90));
    assert_eq!((job.vm_id(), job.address()), (seen.vm_id.clone(), seen.vm_address.clone()));
    assert_eq!(job.devices("gpu"), [0, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_place_whose_reply_is_lost_is_repeated_and_makes_one_job() {
    let rig = Rig::start("").await;
    let client = rig.client();
    let _connected = client.job("first").cpu(1).await.unwrap();
    rig.lose_replies();
    let placing = tokio::spawn(client.job("second").cpu(1).into_future());
    until(async || rig.live_jobs().await.len() == 2).await;
    let placed = rig.live_jobs().await;
    assert!(!placing.is_finished());

    rig.cut();
    let job = soon(placing).await.unwrap().unwrap();
    assert_eq!(job.record().create_time, placed[1].create_time);
    assert_eq!(rig.live_jobs().await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_place_that_is_given_up_before_its_reply_is_released() {
    let rig = Rig::start("").await;
    let client = rig.client();
    let _connected = client.job("first").cpu(1).await.unwrap();
    rig.lose_replies();
    let placing = tokio::spawn(client.job("second").cpu(1).into_future());
    until(async || rig.live_jobs().await.len() == 2).await;
    placing.abort();
    rig.cut();
    until(async || rig.live_jobs().await.len() == 1).await;
    assert_eq!(rig.live_jobs().await[0].job_id, "first");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_release_leaves_alone_a_newer_job_with_the_same_id() {
    let rig = Rig::start("").await;
    let old = rig.client().job("a").cpu(1).await.unwrap();
    let release = full::ReleaseRequest { job_id: "a".into(), ..Default::default() };
    rig.operator().await.placement.release(release).await.unwrap();
    let loss = soon(old.lost()).await;
    assert_eq!((loss.kind(), loss.reason()), (ErrorKind::Lost, "JOB_STATE_RELEASED"));

    let _new = rig.client().job("a").cpu(2).await.unwrap();
    old.release().await.unwrap();
    assert_eq!(rig.live_jobs().await[0].resources["cpu"], "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_hears_of_the_drain_of_its_own_vm_and_of_no_other() {
    let rig = Rig::start("").await;
    let client = rig.client();
    let (spared, drained) =
        (client.job("a").cpu(8).await.unwrap(), client.job("b").cpu(8).await.unwrap());
    let request = v1::DrainVmRequest { vm_id: drained.vm_id() };
    rig.operator().await.fleet.drain_vm(request).await.unwrap();
    assert_eq!(soon(drained.draining()).await.reason, "an operator drained it");
    assert!(tokio::time::timeout(Duration::from_millis(50), spared.draining()).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_has_its_new_address_once_its_move_is_confirmed() {
    let rig = Rig::start("pools.default.consolidation.interval = '100ms'").await;
    let (moved, mut moves) = mpsc::unbounded_channel();
    let request = rig.client().job("a").cpu(1).movable(move |asked| {
        let (moved, address) = (moved.clone(), asked.address().to_owned());
        async move { moved.send((address, asked.confirm().await)).unwrap() }
    });
    let job = request.await.unwrap();
    let (first, request) = (job.address(), v1::DrainVmRequest { vm_id: job.vm_id() });
    rig.operator().await.fleet.drain_vm(request).await.unwrap();

    let (address, confirmed) = soon(moves.recv()).await.unwrap();
    confirmed.unwrap();
    assert_ne!(address, first);
    assert_eq!((&job.address(), &rig.live_jobs().await[0].vm_address), (&address, &address));
}
