//! The event stream.

use fleetfit_proto::v1::{self, operation::Request};
use tonic::{Code, Streaming};

use crate::daemon::*;

async fn watch(
    daemon: &Daemon,
    after: Option<i64>,
    pool: &str,
) -> Result<Streaming<v1::WatchResponse>, tonic::Status> {
    let request = v1::WatchRequest { after_revision: after, pool: pool.into() };
    Ok(daemon.placement().watch(request).await?.into_inner())
}

/// The revisions of the events up to `until`.
async fn revisions(stream: &mut Streaming<v1::WatchResponse>, until: i64) -> Vec<i64> {
    let mut revisions = Vec::new();
    loop {
        let message =
            tokio::time::timeout(PATIENCE, stream.message()).await.unwrap().unwrap().unwrap();
        revisions.extend(message.events.iter().map(|event| event.revision));
        if message.revision >= until {
            return revisions;
        }
    }
}

/// Adds two events for each pair, on a VM that the job "anchor" keeps open.
async fn churn(daemon: &Daemon, pairs: usize) {
    let pair = [Request::Place(place("churn", "cpu=1")), Request::Release(release("churn"))];
    daemon.batch(pair.into_iter().cycle().take(2 * pairs)).await;
}

#[tokio::test]
async fn scenario_26_a_watch_resumes_at_the_very_edge_of_history() {
    let mut daemon =
        Daemon::serving("history = { events = 100, snapshot_every = 50, ended_jobs = 1 }").await;
    daemon.run("place anchor cpu=1 --wait");
    eventually("history is trimmed", async || {
        churn(&daemon, 7).await;
        watch(&daemon, Some(0), "").await.err()
    })
    .await;
    daemon.restart().await;

    let now = daemon.status().await.revision;
    let mut floor = 0;
    while let Err(status) = watch(&daemon, Some(floor), "").await {
        assert_eq!(refusal(&status), (Code::OutOfRange, "REVISION_TRIMMED".into()));
        floor += 1;
    }
    assert!(floor > 0 && now - floor >= 100, "{floor} of {now}");
    for after in [floor, floor + 1, now - 1] {
        let mut stream = watch(&daemon, Some(after), "").await.unwrap();
        assert_eq!(revisions(&mut stream, now).await, Vec::from_iter(after + 1..=now));
    }
}

#[tokio::test]
async fn scenario_27_a_watcher_that_stops_reading_holds_nothing_up_and_catches_up_from_storage() {
    let daemon = Daemon::serving("").await;
    daemon.run("place anchor cpu=1 --wait");
    let mut stalled = watch(&daemon, Some(0), "").await.unwrap();
    // Far more than the connection's buffers and the daemon's memory of recent events hold together.
    for _ in 0..70 {
        churn(&daemon, 500).await;
    }
    assert!(revisions(&mut stalled, 70_004).await == Vec::from_iter(1..=70_004));
}

#[tokio::test]
async fn a_filtered_watch_starts_from_now_and_reports_progress() {
    let daemon = Daemon::serving("[pools.default]\n[pools.quiet]").await;
    daemon.run("place a cpu=1 --wait --pool quiet");
    let mut stream = watch(&daemon, None, "quiet").await.unwrap();
    assert_eq!(
        stream.message().await.unwrap().unwrap(),
        v1::WatchResponse { events: vec![], revision: 4 }
    );
    daemon.run("place b cpu=1 --pool quiet");
    daemon.run("place c cpu=1 --wait");
    assert_eq!(revisions(&mut stream, 9).await, [5]);
}
