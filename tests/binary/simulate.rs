//! `generate`, `simulate` and `record`, and their agreement with the daemon.

use std::fs;

use fleetfit_core::{PoolSpec, VmType, policy};
use fleetfit_proto::v1::{self, operation::Request, operation_result::Result as Outcome};
use fleetfit_sim::generate::{Gaming, Workload};
use fleetfit_sim::trace::{self, ReadOptions, Step};
use fleetfit_sim::{Scenario, simulate};
use serde_json::json;

use crate::daemon::*;

/// The daemon's clock is not the trace's, and a policy may read the clock. So the daemon runs a
/// workload and records it, and the simulator must make the same decisions on that recording.
#[tokio::test]
async fn every_policy_decides_alike_in_the_daemon_and_the_simulator_across_restarts() {
    let Workload { trace, capacity } = Gaming::new(7, 3000).workload(600);
    let request = |(_, step)| match step {
        Step::Depart(job) => Request::Release(release(&job.to_string())),
        Step::Arrive(job) => Request::Place(v1::PlaceRequest {
            expected_duration: trace.jobs[job]
                .expected_duration()
                .map(|span| (span / 100_000).try_into().unwrap()),
            ..place(&job.to_string(), &trace.demands[trace.jobs[job].demand as usize].to_string())
        }),
    };
    let requests: Vec<_> = trace.steps().map(request).collect();
    for name in policy::names() {
        let mut daemon = Daemon::serving(&format!(
            "history.snapshot_every = 500\n[pools.default]\npolicy = '{name}'"
        ))
        .await;
        let mut decided = Vec::new();
        for part in requests.chunks(400) {
            for outcome in daemon.batch(part.to_vec()).await {
                if let Outcome::Place(placed) = outcome {
                    decided.push(
                        placed.job.unwrap().vm_id.parse::<fleetfit_core::VmId>().unwrap().number,
                    );
                }
            }
            daemon.settled().await;
            daemon.restart().await;
        }
        let options = ReadOptions { capacities: vec![capacity.clone()], ..Default::default() };
        let recorded = trace::read(daemon.run("record").as_bytes(), &options).unwrap();
        let scenario =
            Scenario::new(PoolSpec::new("default", [VmType::new("gpu", capacity.clone())]));
        let mut simulated = Vec::new();
        simulate(&recorded, &scenario.with_policy(name), |_, vm| simulated.push(vm.number))
            .unwrap();
        assert_eq!(decided.len(), 600);
        assert_eq!(decided, simulated, "{name}");
    }
}

#[tokio::test]
async fn record_writes_live_jobs_without_a_departure() {
    let daemon = Daemon::serving("[pools.default]\n[pools.other]").await;
    for line in [
        "place a cpu=1 --label class=ci",
        "place b gpu=0.5",
        "release a",
        "place c cpu=1 --pool other",
    ] {
        daemon.run(line);
    }
    let csv = daemon.run("record");
    let rows: Vec<Vec<_>> = csv.lines().skip(1).map(|row| row.split(',').collect()).collect();
    let rows: Vec<_> =
        rows.iter().map(|row| (row[0], row[2].is_empty(), row.contains(&"ci"))).collect();
    assert_eq!(rows, [("a", false, true), ("b", true, false)], "{csv}");
}

#[test]
fn a_generated_worst_case_goes_through_simulate() {
    let place = Daemon::new("");
    place.run("generate next-fit-worst -n 5 --mu 7 --out <b>.csv");
    let report =
        place.json("simulate <b>.csv --capacity cpu=10 --price-per-hour 3600 --html report.html");
    assert_eq!(
        (&report["jobs"], &report["mu"], &report["optimum_vm_seconds"]),
        (&json!(20), &json!(7.0), &json!(12.0))
    );
    let next_fit = &report["results"][1];
    assert_eq!(
        (&next_fit["policy"], &next_fit["cost"], &next_fit["guarantee"]),
        (&json!("next-fit"), &json!(70.0), &json!(15.0))
    );
    assert_eq!(report["baseline"]["guarantee"], json!(null));

    let html = fs::read_to_string(place.path("report.html")).unwrap();
    assert!(html.contains("&lt;b&gt;.csv") && html.contains("not a measurement of any product"));
    assert!(!html.contains("<script") && !html.contains("http") && !html.contains("NaN"));
}

#[test]
fn a_configured_pool_is_simulated_with_its_start_delay_and_idle_time() {
    let place = Daemon::new(
        "[pools.ci]\nidle_timeout = '100s'\nprovider = { kind = 'mock', start_delay = '30s' }",
    );
    fs::write(place.path("trace.csv"), "arrival,duration,cpu\n0,50,8\n150,10,8\n").unwrap();
    let result =
        &place.json("simulate trace.csv --config fleetfit.toml --policy first-fit")["results"][0];
    // One VM boots until 30, is busy until 80, is reused from 150 to 160, and idles until 260.
    assert_eq!((&result["vm_seconds"], &result["vms_opened"]), (&json!(260.0), &json!(1)));
    assert_eq!(
        result["waiting"],
        json!({"jobs": 1, "total_seconds": 30.0, "max_seconds": 30.0, "queued_jobs": 0})
    );
}

#[tokio::test]
async fn record_leaves_out_the_time_in_the_queue() {
    let daemon = Daemon::serving("[pools.default]\nmax_vms = 1").await;
    for line in ["place a cpu=8 --wait", "place b cpu=8 --queue", "place never cpu=8 --queue"] {
        daemon.run(line);
    }
    for job in ["never", "a", "b"] {
        daemon.run(&format!("release {job}"));
    }
    let csv = daemon.run("record");
    let rows: Vec<Vec<_>> = csv.lines().skip(1).map(|row| row.split(',').collect()).collect();
    let [a, b] = &rows[..] else { panic!("{csv}") };
    assert_eq!((a[0], b[0], a[2]), ("a", "b", b[1]), "{csv}");
}

#[tokio::test]
async fn record_leaves_out_the_wait_for_a_boot() {
    let daemon =
        Daemon::serving("pools.default.provider = { kind = 'mock', start_delay = '3s' }").await;
    daemon.run("place a cpu=1 --wait");
    let job = &daemon.json("release a")["job"];
    let csv = daemon.run("record");
    let arrival: f64 = csv.lines().nth(1).unwrap().split(',').nth(1).unwrap().parse().unwrap();
    let placed: jiff::Timestamp = job["create_time"].as_str().unwrap().parse().unwrap();
    assert!(arrival >= placed.as_second() as f64 + 3.0, "{csv}{job}");
}

#[test]
fn measured_sizing_reports_its_kills_and_slow_downs_beside_its_saving() {
    let place = Daemon::new("");
    // After the first, jobs get a quarter of a VM. One then needs more CPU, and one more memory.
    let rows = "0,10,8,8Gi,a,1,100Mi\n".to_owned()
        + &"10,10,8,8Gi,a,1,100Mi\n".repeat(3)
        + "10,10,8,8Gi,a,4,100Mi\n100,10,8,8Gi,a,1,7Gi\n";
    let header = "arrival,duration,cpu,memory,class,used_cpu,used_memory\n";
    fs::write(place.path("jobs.csv"), header.to_owned() + &rows).unwrap();
    let line = "simulate jobs.csv --capacity cpu=8,memory=8Gi --policy first-fit --sizing measured";
    let result = &place.json(line)["results"][0];
    let sizing = &result["sizing"];
    assert_eq!(
        ["vm_seconds_as_requested", "resized_jobs", "killed_jobs", "slowed_jobs", "slowdown"]
            .map(|key| sizing[key].as_f64().unwrap()),
        [60.0, 5.0, 1.0, 1.0, 75.0 / 60.0]
    );
    assert_eq!((&result["vm_seconds"], &sizing["saving"]), (&json!(45.0), &json!(0.25)));
    assert!(place.run(line).contains("1 (16.7%) were killed for lack of memory"));
}
