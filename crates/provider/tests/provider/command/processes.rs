//! Programs that hang, flood their output, ignore their input, or leave children behind.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use fleetfit_provider::{ErrorKind, Provider};
use tokio::time::{sleep, timeout};

use super::{launch, ours, script, script_with};

/// Shorter than any script's sleep, so that none passes by ending of its own accord.
const PATIENCE: Duration = Duration::from_secs(15);
const START_A_CHILD: &str = r#"sleep 30 & echo $! >"$0/draft"; mv "$0/draft" "$0/child""#;

#[tokio::test]
async fn dropping_a_call_kills_its_process_group() {
    let dir = tempfile::tempdir().unwrap();
    let provider = script_with(&format!("{START_A_CHILD}; wait"), dir.path());
    let started = || dir.path().join("child").exists() && child_runs(dir.path());
    tokio::select! {
        result = launch(&provider) => panic!("it returned {result:?}"),
        () = until("the child starts", started) => {}
    }
    until("the child is killed", || !child_runs(dir.path())).await;
}

#[tokio::test]
async fn a_failed_program_leaves_no_children() {
    let dir = tempfile::tempdir().unwrap();
    launch(&script_with(&format!("{START_A_CHILD}; exit 1"), dir.path())).await.unwrap_err();
    until("the child is killed", || !child_runs(dir.path())).await;
}

#[tokio::test]
async fn a_successful_programs_child_lives_on_and_can_still_write() {
    let dir = tempfile::tempdir().unwrap();
    // The child waits for the call to end, and then writes more than a pipe holds.
    let text = r#"
        (set -e
         while [ -d "$0" ] && [ ! -e "$0/go" ]; do sleep 0.05; done
         printf '%200000s' x; printf '%200000s' x >&2; : >"$0/survived") &
        echo '{"provider_id":"p"}'"#;
    timeout(PATIENCE, launch(&script_with(text, dir.path()))).await.unwrap().unwrap();
    fs::write(dir.path().join("go"), "").unwrap();
    until("the child has written", || dir.path().join("survived").exists()).await;
}

#[tokio::test]
async fn a_flood_of_output_is_cut_off() {
    for (text, says) in [
        ("head -c 2000000 /dev/zero; sleep 30", "over 1 MiB to standard output"),
        ("head -c 70000000 /dev/zero >&2; sleep 30", "over 64 MiB to standard error"),
    ] {
        let error = timeout(PATIENCE, launch(&script(text))).await.unwrap().unwrap_err();
        assert_eq!(error.kind, ErrorKind::Unknown);
        assert!(error.message.contains(says), "{error}");
    }
    let error = script("head -c 70000000 /dev/zero").list(&ours()).await.unwrap_err();
    assert!(error.message.contains("over 64 MiB to standard output"), "{error}");
}

#[tokio::test]
async fn the_end_of_stderr_survives_a_long_message() {
    let text = r#"printf '%0300000d last words' 0 >&2
        printf '{"error":"invalid","message":"%5000s"}' x; exit 1"#;
    let error = launch(&script(text)).await.unwrap_err();
    assert!(error.message.ends_with("last words"), "{error}");
}

#[tokio::test]
async fn a_program_need_not_read_its_request() {
    let more_than_a_pipe_holds = "p".repeat(1 << 20);
    for text in ["echo {}", "exec <&-; sleep 0.1; echo {}", "printf '%200000s' {}"] {
        let (provider, scope) = (script(text), ours());
        let call = provider.terminate(&scope, "v", &more_than_a_pipe_holds);
        timeout(PATIENCE, call).await.unwrap().unwrap();
    }
}

async fn until(what: &str, condition: impl Fn() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "timed out waiting until {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

/// A zombie does not count: reaping an orphan is up to the system.
fn child_runs(dir: &Path) -> bool {
    let pid = fs::read_to_string(dir.join("child")).unwrap();
    fs::read_to_string(format!("/proc/{}/stat", pid.trim())).is_ok_and(|s| !s.contains(") Z "))
}
