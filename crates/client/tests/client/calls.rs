//! Single calls, and the watch that resumes by itself.

use fleetfit_client::{Connection, Error, ErrorKind, Follower, full};

use crate::rig::{Rig, soon};

fn place(id: usize, cpu: &str) -> full::PlaceRequest {
    let resources = [("cpu".into(), cpu.into())].into();
    full::PlaceRequest { job_id: id.to_string(), resources, ..Default::default() }
}

async fn place_all(daemon: &mut Connection, ids: std::ops::Range<usize>, cpu: &str) {
    let request = |id| Some(full::operation::Request::Place(place(id, cpu)));
    let operations = ids.map(|id| full::Operation { request: request(id) }).collect();
    daemon.placement.batch(full::BatchRequest { operations }).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn listings_go_on_past_one_page() {
    let rig = Rig::start("").await;
    let mut daemon = rig.operator().await;
    place_all(&mut daemon, 0..1000, "8").await;
    place_all(&mut daemon, 1000..1001, "8").await;
    let jobs = daemon.jobs(Default::default()).await.unwrap().jobs;
    assert!(jobs.iter().map(|job| job.job_id.parse::<usize>().unwrap()).eq(0..1001));
    assert_eq!(daemon.vms("").await.unwrap().vms.len(), 1001);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_keeps_the_daemons_reason_and_message() {
    let rig = Rig::start("pools.default.max_vms = 0").await;
    let error = Error::from(rig.operator().await.placement.place(place(0, "1")).await.unwrap_err());
    assert_eq!((error.kind(), error.reason()), (ErrorKind::Limit, "VM_LIMIT"));
    assert!(error.to_string().contains("raise max_vms"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_gets_each_event_once_though_its_connection_breaks() {
    let rig = Rig::start("").await;
    let mut daemon = rig.operator().await;
    let request = full::WatchRequest { after_revision: Some(0), ..Default::default() };
    let mut follower = Follower::start(rig.options(), request).await.unwrap();
    let (mut revisions, mut breaks) = (Vec::new(), 0);
    for round in 0..3 {
        rig.lose_replies();
        place_all(&mut daemon, round..round + 1, "1").await;
        let until = daemon.status().await.unwrap().revision;
        rig.cut();
        while revisions.last() < Some(&until) {
            let events = soon(follower.next(|| breaks += 1)).await.unwrap().events;
            revisions.extend(events.iter().map(|event| event.revision));
        }
    }
    assert!(revisions.iter().copied().eq(1..=revisions.len() as i64), "{revisions:?}");
    assert_eq!(breaks, 3);
}
