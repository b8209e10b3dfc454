//! The queue at a pool's limits, through the commands, the client library and the simulator.

use std::time::Duration;

use tokio::time::timeout;

use crate::client::client_of;
use crate::daemon::*;

const ONE_VM: &str = "pools.default = { max_vms = 1, max_queued = 2 }";

#[tokio::test]
async fn queued_jobs_are_shown_survive_a_kill_and_leave_in_order() {
    let mut daemon = Daemon::serving(ONE_VM).await;
    daemon.run("place first cpu=8 --wait");
    assert!(daemon.run("place low cpu=8 --queue --dry-run").contains("would join a queue of 0"));
    let job = &daemon.json("place low cpu=8 --queue --priority -1")["job"];
    assert_eq!((&job["state"], &job["vm_id"]), (&"JOB_STATE_WAITING".into(), &"".into()));
    for (line, code, words) in [
        (
            "place usual cpu=8 --queue --wait --timeout 200ms",
            7,
            "one of 2 in the pool's queue: it is queued as number 1 of 2, and the pool is at max_vms = 1",
        ),
        ("place more cpu=8 --queue", 5, "raise max_queued"),
        ("place plain cpu=8", 5, "2 job(s) are queued"),
    ] {
        let output = daemon.cli(&line.split(' ').collect::<Vec<_>>());
        assert!(
            output.status.code() == Some(code) && text(&output.stderr).contains(words),
            "{output:?}"
        );
    }

    daemon.restart().await;
    let status = daemon.run("status");
    assert!(
        status.contains("3 (2 queued)") && status.contains(r#"queue is "usual" (cpu=8)"#),
        "{status}"
    );
    assert!(daemon.get("/metrics", "").1.contains(r#"fleetfit_queued_jobs{pool="default"} 2"#));
    for (ending, next) in [("first", "usual"), ("usual", "low")] {
        daemon.run(&format!("release {ending}"));
        assert_eq!(daemon.json(&format!("jobs {next}"))["job"]["vm_address"], "mock-1.invalid");
    }
}

#[tokio::test]
async fn status_names_the_limit_when_it_allows_no_queued_job_a_vm() {
    let daemon = Daemon::serving(ONE_VM).await;
    daemon.run("place first cpu=8");
    daemon.run("place next cpu=8 --queue");
    daemon.configure("pools.default.max_vms = 0");
    daemon.reload().await;
    let status = daemon.run("status");
    assert!(status.contains("any job in the queue: the pool is at max_vms = 0"), "{status}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_keeps_a_queued_job_through_its_lease_and_a_kill() {
    let mut daemon = Daemon::serving(ONE_VM).await;
    let (client, address) = (client_of(&[&daemon.address]), daemon.address.clone());
    daemon.run("place first cpu=8 --wait");
    let mut queued = client.job("next").cpu(8).lease(Duration::from_secs(2)).queue().into_future();
    assert!(timeout(Duration::from_secs(3), &mut queued).await.is_err());
    daemon.keep_port(&address);
    daemon.restart().await;
    daemon.run("release first");
    assert_eq!(timeout(PATIENCE, queued).await.unwrap().unwrap().address(), "mock-1.invalid");
}

#[test]
fn the_simulator_reports_the_waiting() {
    let daemon = Daemon::new(ONE_VM);
    let trace = "id,arrival,departure,cpu\na,0,100,8\nb,10,60,8\nc,20,30,8\nd,30,40,8\n";
    std::fs::write(daemon.path("trace.csv"), trace).unwrap();
    let line = "simulate trace.csv --config fleetfit.toml --policy first-fit --start-delay 0s";
    assert_eq!(daemon.json(line)["results"][0]["refused_jobs"], 3);
    let result = &daemon.json(&format!("{line} --queue"))["results"][0];
    let waiting = serde_json::json!({"jobs": 2, "total_seconds": 220.0, "max_seconds": 130.0, "queued_jobs": 2});
    assert_eq!((&result["waiting"], &result["refused_jobs"]), (&waiting, &1.into()));
    assert_eq!(result["vm_seconds"], 160.0);
}
