//! Operator control, and how trouble with a provider reaches people.

use crate::daemon::*;

#[tokio::test]
async fn running_jobs_end_only_by_force() {
    let daemon = Daemon::serving("").await;
    let vm = |placed: serde_json::Value| placed["job"]["vm_id"].as_str().unwrap().to_owned();
    let first = vm(daemon.json("place a cpu=1 --wait"));
    assert_eq!(daemon.json(&format!("drain {first}"))["vm"]["state"], "VM_STATE_DRAINING");
    assert_ne!(vm(daemon.json("place b cpu=1 --wait")), first);

    assert_eq!(daemon.cli(&["close", &first]).status.code(), Some(4));
    daemon.run(&format!("close {first} --force"));
    assert!(daemon.run("jobs a").contains("an operator closed the VM"));

    daemon.run("shutdown default");
    assert_eq!(daemon.json("jobs b")["job"]["state"], "JOB_STATE_RUNNING");
    daemon.run("shutdown default --force --wait");
    assert_eq!(daemon.json("jobs b")["job"]["state"], "JOB_STATE_LOST");
    assert_eq!(daemon.mock_vms(), []);
}

#[tokio::test]
async fn a_shutdown_lasts_until_the_pool_is_resumed() {
    let mut daemon = Daemon::serving("[pools.default.headroom]\njobs = 2\nresources.cpu = 8").await;
    assert_eq!(daemon.settled().await.pools[0].vm_count, 2);
    daemon.run("shutdown default --wait");
    daemon.restart().await;
    assert_eq!(daemon.cli(&["place", "a", "cpu=1"]).status.code(), Some(4));
    assert_eq!(daemon.mock_vms(), []);
    daemon.run("resume default");
    assert_eq!(daemon.json("place a cpu=1")["opened_vm"], false);
}

#[tokio::test]
async fn the_cause_of_a_failed_launch_reaches_the_caller_the_events_and_status() {
    let daemon =
        Daemon::serving("[pools.default.provider]\nkind = 'mock'\nfaults.invalid = 1").await;
    let cause = "the mock cloud refused the launch as invalid";
    let output = daemon.cli(&["place", "a", "cpu=1", "--wait"]);
    assert_eq!(output.status.code(), Some(7));
    assert!(text(&output.stderr).contains(cause), "{output:?}");
    assert!(daemon.run("watch --after 2 --count 1").contains("vm launch failed"));
    assert!(daemon.run("status").contains(&format!("ago: {cause}")));
}
