//! The Rust example orchestrator.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::daemon::*;

#[tokio::test]
#[ignore = "needs `cargo build --examples`"]
async fn the_example_outlives_a_restart_and_a_lost_vm() {
    let mut daemon = Daemon::serving("").await;
    let example = std::path::Path::new(BINARY).with_file_name("examples/orchestrator");
    let mut example = command(example.to_str().unwrap());
    let mut example = example
        .args([&format!("http://{}", daemon.address), "6"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(example.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.by_ref().take(3).all(|line| line.contains("is running at mock-1")));

    daemon.keep_port(&daemon.address.clone());
    daemon.restart().await;
    daemon.run(&format!("close {} --force", daemon.vms().await[0].vm_id));

    let rest: Vec<_> = lines.collect();
    let count = |words| rest.iter().filter(|line| line.contains(words)).count();
    assert_eq!(["was lost", "is running at mock-2", "is done"].map(count), [3; 3], "{rest:?}");
    assert!(example.wait().unwrap().success());
    assert_eq!(daemon.jobs().await, []);
}
