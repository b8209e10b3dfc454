//! Metrics, logs, the Host check, the demo and completions.

use std::io::Write;
use std::process::Stdio;

use crate::daemon::*;

async fn metrics_after_trouble() -> String {
    let daemon = Daemon::serving(
        "[pools.default.provider]\nkind = 'mock'\nzones = ['a', 'b']\nfaults.sold_out = ['a']",
    )
    .await;
    daemon.run("place secret-job cpu=2 --wait");
    daemon.cli(&["release", "secret-other"]);
    let _watch =
        daemon.placement().watch(fleetfit_proto::v1::WatchRequest::default()).await.unwrap();
    daemon.get("/metrics", "").1
}

#[tokio::test]
async fn metrics_follow_the_fleet_and_carry_no_callers_text() {
    let metrics = metrics_after_trouble().await;
    for line in [
        r#"fleetfit_vms{pool="default",state="ready"} 1"#,
        r#"fleetfit_utilisation_ratio{pool="default",resource="cpu"} 0.25"#,
        r#"fleetfit_lower_bound_vms{pool="default"} 1"#,
        r#"fleetfit_rpc_duration_seconds_count{method="Place"} 1"#,
        r#"fleetfit_rpc_errors_total{code="NotFound",method="Release"} 1"#,
        r#"fleetfit_provider_errors_total{call="launch",kind="NoCapacity",pool="default"} 1"#,
        "fleetfit_watchers 1",
        "fleetfit_watcher_lag_events 0",
        "fleetfit_pending_operations 0",
    ] {
        assert!(metrics.lines().any(|own| own == line), "{line} is not in\n{metrics}");
    }
    assert!(!metrics.contains("secret"));
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics() {
    let metrics = metrics_after_trouble().await;
    let mut promtool =
        command("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[tokio::test]
async fn on_loopback_a_foreign_host_is_refused() {
    let daemon = Daemon::serving("").await;
    for (host, status) in [
        ("localhost:9151", 200),
        ("127.0.0.1", 200),
        ("[::1]:80", 200),
        ("evil.example", 403),
        ("127.0.0.1.evil.example", 403),
    ] {
        assert_eq!(daemon.get("/api/overview", &format!("Host: {host}\r\n")).0, status, "{host}");
    }
}

#[tokio::test]
async fn json_logs_are_one_object_a_line_and_quiet_about_placements() {
    let mut daemon = Daemon::new("log_format = 'json'");
    daemon.spawn();
    let address = |line: &str| {
        Some(serde_json::from_str::<serde_json::Value>(line).ok()?["address"].as_str()?.to_owned())
    };
    daemon.address = eventually("it serves", async || daemon.log().lines().find_map(address)).await;
    let before = daemon.log();
    daemon.run("place a cpu=1 --wait");
    daemon.run("release a");
    daemon.settled().await;
    assert_eq!(daemon.log(), before);
}

#[tokio::test]
async fn the_demo_runs_jobs_and_leaves_no_data_behind() {
    let mut daemon = Daemon::new("");
    let demo =
        r#"TMPDIR=$PWD exec "$0" serve --demo --listen 127.0.0.1:0 --http-listen 127.0.0.1:0"#;
    daemon.wrapper = ["sh", "-c", demo].map(String::from).into();
    daemon.start().await;
    eventually("sessions run", async || daemon.run("jobs").contains("running").then_some(())).await;
    daemon.signal(rustix::process::Signal::INT);
    assert!(daemon.exited().await.success());
    assert!(std::fs::read_dir(&daemon.dir).unwrap().all(|entry| entry.unwrap().path().is_file()));
}

#[test]
fn completions_know_the_commands() {
    assert!(Daemon::new("").run("completions bash").contains("--dry-run"));
}
