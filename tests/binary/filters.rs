//! Listing and watching by labels, and releasing by request id.

use fleetfit_proto::full::{self, placement_service_client::PlacementServiceClient};
use fleetfit_proto::v1::{self, operation::Request};

use crate::daemon::*;

#[tokio::test]
async fn a_listing_and_a_watch_give_only_the_jobs_with_the_labels() {
    let daemon = Daemon::serving("").await;
    daemon.run("place first cpu=1 --label team=red --label size=s --wait");
    for thousand in 0..9 {
        let other = |n| Request::Place(place(&format!("{thousand}-{n}"), "cpu=1m"));
        daemon.batch((0..1000).map(other)).await;
    }
    daemon.run("place blue cpu=1 --label team=blue --wait");
    daemon.run("place last cpu=1 --label team=red --wait");
    daemon.run(&format!("drain {}", daemon.vms().await[0].vm_id));
    daemon.run("release first");

    let listed = daemon.json("jobs --label team=red")["jobs"].clone();
    assert_eq!((listed[0]["job_id"].as_str(), listed.get(1)), (Some("last"), None));
    assert_eq!(daemon.run("jobs --label team=red --label size=s"), "no jobs\n");
    let events = daemon.run("watch --after 0 --label size=s --count 4");
    let kinds = ["job placed", "job running", "vm draining", "job released"];
    assert!(events.lines().zip(kinds).all(|(line, kind)| line.contains(kind)), "{events}");
    assert_eq!(daemon.cli(&["jobs", "--label", "no good=1"]).status.code(), Some(2));
}

#[tokio::test]
async fn watchers_with_labels_miss_nothing_whether_they_keep_up_or_stall() {
    let daemon = Daemon::serving("").await;
    let mut streams = Vec::new();
    for team in ["rare", "common", "common"] {
        let request = full::WatchRequest {
            labels: [("team".into(), team.into())].into(),
            ..Default::default()
        };
        streams.push(
            PlacementServiceClient::new(daemon.channel())
                .watch(request)
                .await
                .unwrap()
                .into_inner(),
        );
    }
    let (stalled, team) = (streams.pop().unwrap(), |n: usize| {
        ["rare", "common", "common", "other"][if n.is_multiple_of(97) { 0 } else { 1 + n % 3 }]
    });
    let placed = |mut stream: tonic::Streaming<v1::WatchResponse>| async move {
        let mut ids = Vec::new();
        while ids.last().is_none_or(|id: &String| !id.starts_with("last")) {
            let events = stream.message().await.unwrap().unwrap().events.into_iter();
            ids.extend(
                events
                    .filter(|it| it.r#type() == v1::EventType::JobPlaced)
                    .map(|it| it.job.unwrap().job_id),
            );
        }
        ids
    };
    let [common, rare] = [(); 2].map(|()| tokio::spawn(placed(streams.pop().unwrap())));
    // That is more than the events in memory, and than HTTP/2 holds for the stalled one.
    for thousand in 0..40 {
        let labelled = |n| {
            Request::Place(v1::PlaceRequest {
                labels: [("team".into(), team(n).into())].into(),
                ..place(&n.to_string(), "cpu=1m")
            })
        };
        daemon.batch((1000 * thousand..1000 * (thousand + 1)).map(labelled)).await;
    }
    ["rare", "common"]
        .iter()
        .for_each(|team| _ = daemon.run(&format!("place last-{team} cpu=1m --label team={team}")));
    let of = |own| {
        (0..40_000)
            .filter(|n| team(*n) == own)
            .map(|n| n.to_string())
            .chain([format!("last-{own}")])
            .collect::<Vec<_>>()
    };
    assert_eq!(rare.await.unwrap(), of("rare"));
    assert!(common.await.unwrap() == of("common") && placed(stalled).await == of("common"));
}

#[tokio::test]
async fn a_late_release_leaves_a_newer_job_with_the_same_id_alone() {
    let daemon = Daemon::serving("").await;
    let mut client = PlacementServiceClient::new(daemon.channel());
    let old =
        full::ReleaseRequest { job_id: "a".into(), request_id: "old".into(), ..Default::default() };
    daemon.run("place a cpu=1 --request-id old");
    client.release(old.clone()).await.unwrap();
    daemon.run("place a cpu=1 --request-id new --wait");
    assert_eq!(refusal(&client.release(old).await.unwrap_err()).1, "JOB_NOT_FOUND");
    assert_eq!(daemon.jobs().await[0].state(), v1::JobState::Running);
}
