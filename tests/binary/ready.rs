//! Placing a job only where it can run at once, in the first of several pools, with ports.

use crate::client::client_of;
use crate::daemon::*;

const REGIONS: &str = "pools.eu = { max_vms = 1, ports = '9000-9001' }\npools.us = {}";

#[tokio::test]
async fn a_caller_who_keeps_trying_is_served_and_a_full_pool_passes_the_job_on() {
    let daemon = Daemon::serving(REGIONS).await;
    let flags = "cpu=1 --port game/udp --pool eu,us";
    let refusal = |line: &str| {
        let output = daemon.cli(&line.split(' ').collect::<Vec<_>>());
        (output.status.code() == Some(5)).then(|| text(&output.stderr))
    };
    daemon.cli(&["place", "a", "cpu=1", "--pool=eu,us", "--ready-only", "--dry-run"]);
    assert_eq!(daemon.mock_vms().len() + daemon.settled().await.pools[0].vm_count as usize, 0);
    let first = format!("place a {flags} --ready-only");
    assert!(refusal(&first).is_some_and(|words| words.contains("ready")));
    eventually("room", async || refusal(&first).is_none().then_some(())).await;

    let job = &daemon.json(&format!("place b {flags} --ready-only"))["job"];
    assert_eq!((&job["pool"], &job["ports"]["game"]), (&"eu".into(), &9001.into()));
    assert_eq!(job["state"], "JOB_STATE_RUNNING");
    assert_eq!(
        daemon.json(&format!("place c {flags}"))["job"]["pool"],
        "us",
        "eu has no port left"
    );

    daemon.run("release b");
    daemon.run("release a");
    daemon.settled().await;
    let client = client_of(&[&daemon.address]);
    let job =
        client.job("d").cpu(1).port("game/udp").pools(["us", "eu"]).ready_only().await.unwrap();
    assert_eq!(job.ports()["game"], 7001);
}
