//! How a cloud's lasting trouble reaches callers and operators.

use crate::daemon::*;

const SPOT_OR_DEMAND: &str = "[pools.default]
vm_types = [{ name = 'demand', capacity.cpu = 8, price_per_hour = 1 },
            { name = 'spot', capacity.cpu = 8, price_per_hour = 0.3 }]
";

fn with_mock(keys: &str) -> String {
    format!("{SPOT_OR_DEMAND}[pools.default.provider]\nkind = 'mock'\n{keys}")
}

#[tokio::test]
async fn callers_status_and_metrics_say_what_is_in_doubt_why_and_until_when() {
    let daemon = Daemon::serving(&with_mock(
        "zones = ['east']\nstart_delay = '1h'\nfaults.sold_out = ['spot']",
    ))
    .await;
    let waited = daemon.cli(&["place", "a", "cpu=1", "--wait", "--timeout", "3s"]);
    let said = text(&waited.stderr);
    assert!(
        said.contains("note: VM type spot in east is in doubt")
            && said.contains("the latest is spot east, for "),
        "{said}"
    );
    for command in ["status", "jobs a", "place b cpu=1", "place c cpu=1 --dry-run"] {
        let said = daemon.run(command);
        let doubt =
            said.split_once("spot in east is in doubt after 1 failure(s), and passed over for ");
        assert!(
            doubt.is_some_and(|(_, rest)| rest.contains("s more: the mock cloud is out of spot")),
            "{said}"
        );
    }
    let doubt = daemon.status().await.pools.remove(0).doubts.remove(0);
    let (failed, retry) = (doubt.failure_time.unwrap().seconds, doubt.retry_time.unwrap().seconds);
    let labels = r#"{cause="no_capacity",pool="default",vm_type="spot",zone="east"}"#;
    let metrics = daemon.get("/metrics", "").1;
    assert!(
        retry == failed + 60
            && metrics.contains(&format!("fleetfit_offering_failures{labels} 1\n")),
        "{metrics}"
    );
    assert!(
        metrics.contains(&format!("fleetfit_offering_retry_timestamp_seconds{labels} {retry}\n"))
    );
}

#[tokio::test]
async fn a_lost_vm_shows_in_vms_and_fails_a_shutdown_until_it_is_gone() {
    let daemon = Daemon::serving(&with_mock("lost_after = '0s'")).await;
    daemon.run("place a cpu=1 --wait");
    daemon.run("place b cpu=8 --wait");
    daemon.configure(&with_mock(
        "lost_after = '0s'\nfaults = { hidden = ['spot'], no_terminations = true }",
    ));
    daemon.reload().await;
    let stuck = async || {
        daemon
            .status()
            .await
            .pools
            .pop()
            .filter(|it| it.stray_count == 2 && it.stop_trouble.is_some())
    };
    eventually("both are lost", stuck).await;

    daemon.run("place c cpu=1");
    let mut request = fleetfit_proto::v1::ListVmsRequest { page_size: 1, ..Default::default() };
    for kind in ["UNSPECIFIED", "LOST", "LOST"] {
        let page = daemon.fleet().list_vms(request.clone()).await.unwrap().into_inner();
        assert_eq!(page.vms[0].stray().as_str_name(), format!("STRAY_KIND_{kind}"));
        request.page_token = page.next_page_token;
    }
    assert_eq!(request.page_token, "");
    assert!(
        daemon.run("status").contains("no VM is launched, because a new VM could not be stopped")
    );
    let refused = daemon.cli(&["shutdown", "default", "--force", "--wait", "--timeout", "1s"]);
    let said = text(&refused.stderr);
    assert!(
        said.contains("denies every termination")
            && said.contains("2 instance(s) may still be running"),
        "{said}"
    );
    assert_eq!(refused.status.code(), Some(7));

    daemon.configure(&with_mock("faults.hidden = ['spot']"));
    daemon.reload().await;
    daemon.run("shutdown default --wait");
    assert_eq!(daemon.mock_vms(), []);
}

#[tokio::test]
async fn a_shutdown_does_not_succeed_without_a_listing() {
    let daemon = Daemon::serving(&with_mock("faults.no_listings = true")).await;
    let refused = daemon.cli(&["shutdown", "default", "--wait", "--timeout", "1s"]);
    assert!(
        text(&refused.stderr).contains("no listing has shown that nothing is left"),
        "{refused:?}"
    );
}

#[tokio::test]
async fn status_says_when_the_daemons_own_network_is_suspected() {
    let daemon = Daemon::serving(&with_mock("health_port = 22")).await;
    daemon.run("place a cpu=8 --wait");
    daemon.run("place b cpu=8 --wait");
    daemon.configure(&with_mock("health_port = 22\nfaults.unreachable = true"));
    daemon.reload().await;
    let said = async || daemon.run("status").contains("2 of 2 VMs stopped answering").then_some(());
    eventually("the suspicion is shown", said).await;
    assert!(
        daemon.get("/metrics", "").1.contains(r#"fleetfit_network_suspected{pool="default"} 1"#)
    );
}

#[tokio::test]
async fn a_release_alone_or_in_a_batch_can_blame_the_vm() {
    use fleetfit_proto::full::{self, placement_service_client::PlacementServiceClient};
    let daemon = Daemon::serving("").await;
    for name in ["stays", "a", "b", "c"] {
        daemon.run(&format!("place {name} cpu=1 --wait"));
    }
    let release = |job: &str| full::Operation {
        request: Some(full::operation::Request::Release(full::ReleaseRequest {
            job_id: job.into(),
            vm_fault: "slow".into(),
            ..Default::default()
        })),
    };
    let batch = full::BatchRequest { operations: ["a", "b"].map(release).into() };
    PlacementServiceClient::new(daemon.channel()).batch(batch).await.unwrap();
    assert!(daemon.run("release c --vm-fault no-disk").contains("its VM was at fault: no-disk"));
    assert_eq!(daemon.status().await.pools[0].draining_vm_count, 1);
}
