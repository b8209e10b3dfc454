//! Placement through gRPC.

use std::collections::BTreeSet;
use std::time::Duration;

use fleetfit_proto::v1::{self, operation::Request, operation_result::Result as Outcome};
use rustix::process::Signal;
use tokio::task::JoinSet;
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::daemon::*;

const SLOW_START: &str = "[pools.default.provider]\nkind = 'mock'\nstart_delay = '1h'";

fn waiting(id: &str, demand: &str) -> v1::PlaceRequest {
    v1::PlaceRequest { wait_ready: true, ..place(id, demand) }
}

#[tokio::test]
async fn scenario_16_a_retry_gets_the_same_placement_counted_once() {
    let mut daemon = Daemon::serving("").await;
    let first = daemon.placement().place(waiting("a", "cpu=5")).await.unwrap().into_inner();
    daemon.restart().await;
    assert_eq!(daemon.place("a", "cpu=5000m").await, first);
    let status = daemon.status().await;
    assert_eq!((status.revision, status.pools[0].job_count, status.pools[0].vm_count), (4, 1, 1));
}

#[tokio::test]
async fn scenario_17_a_job_never_lands_on_a_vm_that_is_then_stopped() {
    let daemon = Daemon::serving("").await;
    let (mut placer, mut releaser) = (daemon.placement(), daemon.placement());
    daemon.place("0", "cpu=1").await;
    let mut closed = BTreeSet::new();
    for n in 1..200 {
        let (id, last) = (n.to_string(), (n - 1).to_string());
        let (placed, released) =
            tokio::join!(placer.place(waiting(&id, "cpu=1")), releaser.release(release(&last)));
        let (job, released) =
            (placed.unwrap().into_inner().job.unwrap(), released.unwrap().into_inner());
        closed.extend(released.job.filter(|_| released.closed_vm).map(|job| job.vm_id));
        assert!(job.state() == v1::JobState::Running && !closed.contains(&job.vm_id), "{job:?}");
        assert!(daemon.mock_vms().iter().any(|vm| vm.vm_id == job.vm_id), "{job:?}");
    }
}

#[tokio::test]
async fn scenario_18_hundreds_of_callers_open_no_more_vms_than_one_would() {
    let daemon = Daemon::serving(SLOW_START).await;
    let clients: Vec<_> = (0..8).map(|_| daemon.placement()).collect();
    let calls = (0..400).map(|n| {
        let mut client = clients[n % 8].clone();
        async move { client.place(place(&n.to_string(), "cpu=2")).await.unwrap().into_inner() }
    });
    let replies = calls.collect::<JoinSet<_>>().join_all().await;
    assert_eq!(replies.iter().filter(|reply| reply.opened_vm).count(), 100);
    assert_eq!(daemon.vms().await.iter().map(|vm| vm.job_count).collect::<Vec<_>>(), [4; 100]);
}

#[tokio::test]
async fn a_batch_runs_in_order_and_each_operation_stands_alone() {
    let daemon = Daemon::serving("").await;
    let results = daemon
        .batch([
            Request::Place(place("a", "cpu=8")),
            Request::Place(place("huge", "cpu=9")),
            Request::Release(release("a")),
            Request::Place(waiting("a", "cpu=1")),
        ])
        .await;
    let [
        Outcome::Place(first),
        Outcome::Error(error),
        Outcome::Release(released),
        Outcome::Place(again),
    ] = &results[..]
    else {
        panic!("{results:?}")
    };
    assert!(first.opened_vm && released.closed_vm && again.opened_vm);
    assert_eq!(
        (error.code, error.reason.as_str()),
        (Code::InvalidArgument as i32, "JOB_TOO_LARGE")
    );
    assert_eq!(again.job.as_ref().unwrap().state(), v1::JobState::Running);
}

#[tokio::test]
async fn pages_cover_each_job_once_across_a_restart() {
    let mut daemon = Daemon::serving("[pools.default]\n[pools.other]").await;
    let job = |n: usize| v1::PlaceRequest {
        pool: ["", "other"][n % 2].into(),
        ..place(&n.to_string(), "cpu=1")
    };
    daemon.batch((0..25).map(|n| Request::Place(job(n)))).await;
    for (pool, expected) in [("", Vec::from_iter(0..25)), ("other", (1..25).step_by(2).collect())] {
        let mut request =
            v1::ListJobsRequest { page_size: 10, pool: pool.into(), ..Default::default() };
        let mut seen = Vec::new();
        while seen.is_empty() || !request.page_token.is_empty() {
            let page = daemon.placement().list_jobs(request.clone()).await.unwrap().into_inner();
            seen.extend(page.jobs.iter().map(|job| job.job_id.parse::<usize>().unwrap()));
            request.page_token = page.next_page_token;
            daemon.restart().await;
        }
        assert_eq!(seen, expected);
    }
}

#[tokio::test]
async fn a_wait_ends_at_its_deadline_or_with_its_job() {
    let daemon = Daemon::serving(SLOW_START).await;
    let output = daemon.cli(&["place", "a", "cpu=1", "--wait", "--timeout", "2s"]);
    assert_eq!(output.status.code(), Some(7), "{}", text(&output.stderr));

    let mut client = daemon.placement();
    let wait = tokio::spawn(async move { client.place(waiting("b", "cpu=1")).await });
    eventually("both jobs are placed", async || (daemon.jobs().await.len() == 2).then_some(()))
        .await;
    daemon.run("release b");
    assert_eq!(
        wait.await.unwrap().unwrap().into_inner().job.unwrap().state(),
        v1::JobState::Released
    );
}

#[tokio::test]
async fn sigterm_answers_waits_ends_streams_and_leaves_the_vms() {
    let mut daemon = Daemon::serving(SLOW_START).await;
    let health = HealthClient::new(daemon.channel()).check(HealthCheckRequest::default()).await;
    assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
    let mut client = daemon.placement();
    let mut stream = client.watch(v1::WatchRequest::default()).await.unwrap().into_inner();
    let wait = tokio::spawn(async move { client.place(waiting("a", "cpu=1")).await });
    eventually("the VM is launched", async || daemon.mock_vms().pop()).await;

    daemon.signal(Signal::TERM);
    let closing = (Code::Unavailable, "SHUTTING_DOWN".to_owned());
    assert_eq!(refusal(&wait.await.unwrap().unwrap_err()), closing);
    let end = tokio::time::timeout(Duration::from_secs(60), async {
        loop {
            if let Err(status) = stream.message().await {
                break status;
            }
        }
    });
    assert_eq!(refusal(&end.await.unwrap()), closing);
    assert!(daemon.exited().await.success());
    assert_eq!(daemon.mock_vms().len(), 1);
}

#[tokio::test]
async fn reflection_lists_the_services_in_both_versions() {
    let daemon = Daemon::serving("").await;
    macro_rules! services {
        ($version:ident) => {{
            use tonic_reflection::pb::$version::{
                self as pb, server_reflection_request, server_reflection_response,
            };
            let list = Some(server_reflection_request::MessageRequest::ListServices(String::new()));
            let request =
                pb::ServerReflectionRequest { host: String::new(), message_request: list };
            let mut client =
                pb::server_reflection_client::ServerReflectionClient::new(daemon.channel());
            let mut replies = client
                .server_reflection_info(tokio_stream::once(request))
                .await
                .unwrap()
                .into_inner();
            match replies.message().await.unwrap().unwrap().message_response.unwrap() {
                server_reflection_response::MessageResponse::ListServicesResponse(list) => {
                    list.service.into_iter().map(|service| service.name).collect::<Vec<_>>()
                }
                other => panic!("{other:?}"),
            }
        }};
    }
    for services in [services!(v1), services!(v1alpha)] {
        assert!(services.iter().any(|name| name == "fleetfit.v1.PlacementService"), "{services:?}");
    }
}

#[tokio::test]
async fn overload_is_refused_as_retryable_and_changes_nothing() {
    let daemon = Daemon::serving("limits.max_pending = 1000").await;
    let calls = (0..12).map(|call| {
        let mut client = daemon.placement();
        let request =
            batch((0..600).map(|n| Request::Place(place(&format!("{call}-{n}"), "cpu=1m"))));
        async move { client.batch(request).await.err().map(|status| refusal(&status)) }
    });
    let refusals: Vec<_> =
        calls.collect::<JoinSet<_>>().join_all().await.into_iter().flatten().collect();
    assert!(
        !refusals.is_empty()
            && refusals.iter().all(|r| *r == (Code::Unavailable, "OVERLOADED".into()))
    );
    assert_eq!(daemon.status().await.pools[0].job_count as usize, 600 * (12 - refusals.len()));
}

#[tokio::test]
async fn leases_devices_and_the_dry_run_reach_the_wire() {
    let daemon = Daemon::serving("[[pools.default.vm_types]]\nname = 'g'\ncapacity.gpu = 2\ndevices = ['gpu']\nprice_per_hour = 3").await;
    daemon.run("place a gpu=0.6 --wait");
    assert!(daemon.run("place b gpu=0.6 --lease 1h").ends_with("using gpu [1]\n"));
    let explained = daemon.json("place c gpu=0.6 --dry-run");
    assert_eq!(
        (explained["open_vm_type"].as_str(), explained["revision"].as_i64()),
        (Some("g"), Some(5))
    );

    let request = v1::RenewRequest { job_ids: ["b", "a", "c"].map(String::from).into() };
    let reason = |renewal: v1::Renewal| match renewal.result.unwrap() {
        v1::renewal::Result::ExpireTime(_) => "renewed".into(),
        v1::renewal::Result::Error(error) => error.reason,
    };
    let renewals = daemon.placement().renew(request).await.unwrap().into_inner().renewals;
    assert_eq!(
        renewals.into_iter().map(reason).collect::<Vec<_>>(),
        ["renewed", "NO_LEASE", "JOB_NOT_FOUND"]
    );

    daemon.run("place short gpu=0.1 --lease 1s");
    eventually("the lease expires", async || {
        daemon.run("jobs short").contains("its lease expired").then_some(())
    })
    .await;
    let pool = &daemon.status().await.pools[0];
    assert_eq!((pool.price_per_hour, pool.utilisation["gpu"]), (3.0, 0.6));
    assert!(pool.money_spent > 0.0 && (pool.lower_bound_ratio - 1.0).abs() < 1e-9, "{pool:?}");
}
