//! The examples of grpcurl in the guide to placing jobs, as they are typed there. Only the port differs.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::daemon::*;

fn examples(program: &str) -> Vec<String> {
    let guide = include_str!("../../docs/guides/placement.md").replace("\\\n", "");
    guide.lines().filter(|line| line.starts_with(program)).map(String::from).collect()
}

#[tokio::test]
#[ignore = "needs grpcurl"]
async fn the_grpcurl_examples_work_without_a_proto_file() {
    let daemon = Daemon::serving("").await;
    let expected = [
        "fleetfit.v1.PlacementService",
        r#""JOB_STATE_RUNNING""#,
        r#""closedVm": true"#,
        "EVENT_TYPE_VM_STOPPED",
    ];
    let examples = examples("grpcurl ");
    assert_eq!(examples.len(), expected.len());
    for (example, expected) in examples.iter().zip(expected) {
        let line = format!("exec {}", example.replace("127.0.0.1:50051", &daemon.address));
        let mut child = command("sh").args(["-c", &line]).stdout(Stdio::piped()).spawn().unwrap();
        // Watch never ends by itself, but its progress notices bound the wait.
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let found = lines.map(Result::unwrap).take(250).any(|line| line.contains(expected));
        child.kill().unwrap();
        child.wait().unwrap();
        assert!(found, "{example} did not print {expected}");
    }
}
