//! Which drains a watcher with labels hears of.

use fleetfit_client::v1;
use fleetfit_proto::current::placement_service_client::PlacementServiceClient;
use fleetfit_proto::{current, message};
use tokio::sync::mpsc;

use crate::rig::{Rig, soon};

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_gets_every_drain_unless_it_asks_for_its_own() {
    // More drains than the daemon finds for a watcher at once.
    const OTHERS: usize = 700;
    let rig = Rig::start("").await;
    let client = rig.client();
    let place =
        |n: usize| client.job(n.to_string()).cpu(8).label("own", (n == OTHERS / 2).to_string());
    let placing: tokio::task::JoinSet<_> = (0..=OTHERS).map(|n| place(n).into_future()).collect();
    let _jobs = placing.join_all().await;
    let mut operator = rig.operator().await;
    let (before, mut daemon) = (
        operator.status().await.unwrap().revision,
        PlacementServiceClient::new(operator.transport.clone()),
    );
    let mut watch = async |own_drains_only| {
        let labels = [("own".into(), "true".into())].into();
        let request = message!(current::WatchRequest {
            after_revision: Some(before),
            labels,
            own_drains_only
        });
        (
            daemon.watch(request).await.unwrap().into_inner(),
            if own_drains_only { 1 } else { OTHERS + 1 },
        )
    };
    let mut watches = vec![watch(true).await, watch(false).await];
    operator.fleet.shut_down_pool(v1::ShutDownPoolRequest::default()).await.unwrap();
    watches.extend([watch(true).await, watch(false).await]);

    let release = fleetfit_client::full::ReleaseRequest {
        job_id: (OTHERS / 2).to_string(),
        ..Default::default()
    };
    let mut heard = Vec::new();
    for (stream, expected) in &mut watches {
        let mut events = Vec::new();
        while events.len() < *expected {
            events.extend(soon(stream.message()).await.unwrap().unwrap().events);
        }
        assert!(events.is_sorted_by(|a, b| a.revision < b.revision));
        heard.push(events.len() - *expected);
    }
    assert_eq!(heard, [0; 4]);
    operator.placement.release(release).await.unwrap();
    for (mut stream, _) in watches {
        let mut events = Vec::new();
        while events.is_empty() {
            events = soon(stream.message()).await.unwrap().unwrap().events;
        }
        assert_eq!(events[0].r#type(), current::EventType::JobReleased, "no other drain follows");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drain_that_begins_during_a_move_is_heard_once_the_job_is_there() {
    let rig = Rig::start("pools.default.consolidation.interval = '100ms'").await;
    let (ask, mut asked) = mpsc::unbounded_channel();
    let request =
        rig.client().job("a").cpu(1).movable(move |to| std::future::ready(_ = ask.send(to)));
    let (job, mut operator) = (request.await.unwrap(), rig.operator().await);
    operator.fleet.drain_vm(v1::DrainVmRequest { vm_id: job.vm_id() }).await.unwrap();
    let to = soon(asked.recv()).await.unwrap();
    let vm_id = rig.live_jobs().await.remove(0).r#move.unwrap().vm_id;
    operator.fleet.drain_vm(v1::DrainVmRequest { vm_id: vm_id.clone() }).await.unwrap();
    to.confirm().await.unwrap();
    assert_eq!(job.vm_id(), vm_id);
    assert_eq!(soon(job.draining()).await.reason, "an operator drained it");
}
