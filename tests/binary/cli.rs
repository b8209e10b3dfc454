//! The client commands.

use serde_json::json;

use crate::daemon::*;

#[tokio::test]
async fn a_job_goes_through_every_command() {
    let daemon = Daemon::serving("").await;
    let placed = daemon.json("place render-7 cpu=2 memory=4Gi --wait --label team=fx");
    let vm = placed["job"]["vm_id"].as_str().unwrap();
    assert_eq!(placed["job"]["resources"], json!({"cpu": "2", "memory": "4Gi"}));
    assert_eq!((&placed["opened_vm"], &placed["revision"]), (&json!(true), &json!(4)));

    let row = |table: String| {
        table.lines().nth(1).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    };
    assert!(
        row(daemon.run("jobs"))
            .starts_with(&format!("render-7 default running cpu=2 memory=4Gi {vm} mock-1.invalid"))
    );
    assert!(
        row(daemon.run("vms"))
            .starts_with(&format!("{vm} default default ready 1 cpu=2/8 gpu=0/1 memory=4Gi/32Gi"))
    );
    assert!(daemon.run("status").contains("cpu 25% gpu 0%"));
    assert_eq!(daemon.run("release render-7"), format!("render-7 is released; {vm} closed\n"));

    let events = daemon.run("watch --after 0 --count 7 --json");
    let kind = |line: &str| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["type"].as_str().unwrap()[11..]
            .to_owned()
    };
    let kinds: Vec<_> = events.lines().map(kind).collect();
    assert_eq!(
        kinds,
        [
            "VM_OPENED",
            "JOB_PLACED",
            "VM_READY",
            "JOB_RUNNING",
            "JOB_RELEASED",
            "VM_CLOSED",
            "VM_STOPPED"
        ]
    );
    assert_eq!(daemon.json("jobs render-7")["job"]["state"], "JOB_STATE_RELEASED");
}

#[tokio::test]
async fn exit_codes_say_what_kind_of_failure_it_was() {
    let mut daemon = Daemon::serving("[pools.default]\nmax_vms = 1").await;
    daemon.run("place a cpu=8");
    for (line, code) in [
        ("place b cpu=x", 2),
        ("place b cpu=1 cpu=2", 2),
        ("release b", 3),
        ("place a cpu=1", 4),
        ("place b cpu=1", 5),
    ] {
        assert_eq!(
            daemon.cli(&line.split(' ').collect::<Vec<_>>()).status.code(),
            Some(code),
            "{line}"
        );
    }
    daemon.kill();
    let output = daemon.cli(&["status"]);
    assert_eq!(output.status.code(), Some(6));
    assert!(text(&output.stderr).contains("cannot reach a daemon at http://127.0.0.1"));
}

#[tokio::test]
async fn a_job_id_cannot_command_the_terminal() {
    let daemon = Daemon::serving("").await;
    let id = "\x1b[2J\nfake\u{202e}";
    for args in [
        &["place", id, "cpu=1"][..],
        &["place", id, "cpu=2"],
        &["jobs"],
        &["watch", "--after", "1", "--count", "1"],
    ] {
        let output = daemon.cli(args);
        let printed = text(&[output.stdout, output.stderr].concat());
        assert!(printed.contains(r"\u{1b}[2J\nfake\u{202e}"), "{args:?}: {printed:?}");
    }
}

#[tokio::test]
async fn replay_reports_vm_time_in_the_traces_seconds() {
    let daemon = Daemon::serving("").await;
    // b leaves as c arrives, and d then joins a on the first VM.
    let trace = "job_id,arrival,departure,cpu\na,0,100,5\nb,10,20,5\nc,20,50,4\nd,30,200,3\n";
    std::fs::write(daemon.path("trace.csv"), trace).unwrap();
    let report = daemon.json("replay trace.csv");
    assert_eq!((&report["vm_seconds"], &report["vms_opened"]), (&json!(240.0), &json!(3)));
    assert_eq!(report["lower_bound_vm_seconds"], 240.0);
    assert_eq!(daemon.jobs().await, []);
}

#[tokio::test]
async fn a_replay_that_fails_releases_what_it_placed() {
    let daemon = Daemon::serving("[pools.default]\nmax_vms = 600").await;
    let rows: String = (0..700).map(|n| format!("{n},9999,8\n")).collect();
    std::fs::write(daemon.path("trace.csv"), format!("arrival,departure,cpu\n{rows}")).unwrap();
    assert_eq!(daemon.cli(&["replay", "trace.csv"]).status.code(), Some(5));
    assert_eq!(daemon.jobs().await, []);
}

#[tokio::test]
async fn bench_measures_and_releases_what_it_placed() {
    let daemon = Daemon::serving("").await;
    daemon.place("not-benchs", "cpu=1").await;
    for mode in ["--in-flight 8", "--in-flight 2 --batch 7", "--in-flight 4 --rate 200"] {
        let measured = daemon.json(&format!("bench --live 50 --duration 300ms {mode}"));
        assert!(
            measured["operations"].as_u64() > Some(0)
                && measured["p999_ms"].as_f64() >= measured["p50_ms"].as_f64()
        );
        assert_eq!(daemon.jobs().await.len(), 1, "{mode}");
    }
}

#[tokio::test]
async fn amounts_are_taken_as_people_type_them_and_printed_readably() {
    let daemon = Daemon::serving("").await;
    daemon.run("place a memory=4GiB");
    let said = text(&daemon.cli(&["place", "b", "memory=512m"]).stderr);
    assert!(said.contains("for mebibytes, write 512Mi"), "{said}");
    assert!(daemon.run("vms").contains("memory=~4Gi/32Gi"));
}
