//! The command provider, driving small shell scripts and the worked example.

mod notices;
mod processes;
mod protocol;

use std::io::Read;
use std::path::Path;

use fleetfit_core::VmType;
use fleetfit_provider::command::{Command, CommandSettings};
use fleetfit_provider::{Instance, Provider, Result, Scope};
use serde_json::json;

use crate::conformance::{conforms, lists, request, scope};

const CLOUD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/provider/command/cloud.sh");
const EXAMPLE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/command-provider/local_cloud.py");

#[tokio::test]
async fn a_shell_script_conforms() {
    let dir = tempfile::tempdir().unwrap();
    conforms(async || command(&["sh", CLOUD, dir.path().to_str().unwrap()]), small()).await;
}

#[tokio::test]
#[ignore = "needs python3"]
async fn the_example_conforms() {
    let dir = tempfile::tempdir().unwrap();
    conforms(async || command(&[EXAMPLE, dir.path().to_str().unwrap()]), small()).await;
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
#[ignore = "needs python3"]
async fn the_examples_vm_answers_with_its_id() {
    // The VM ends when this directory goes.
    let dir = tempfile::tempdir().unwrap();
    let provider = command(&[EXAMPLE, dir.path().to_str().unwrap()]);
    let launched = launch(&provider).await.unwrap();
    let address = lists(&provider, &ours(), &[&launched]).await.remove(0).address;
    let mut answer = String::new();
    std::net::TcpStream::connect(&*address).unwrap().read_to_string(&mut answer).unwrap();
    assert_eq!(answer.trim(), launched.vm_id);
}

#[test]
fn settings_must_name_a_program() {
    let parse = serde_json::from_value::<CommandSettings>;
    for bad in [json!([]), json!([""]), json!(["a", "\0"])] {
        let problem = parse(json!({ "command": bad })).unwrap().validate().unwrap_err();
        assert!(problem.starts_with("command "), "{problem}");
    }
    assert!(parse(json!({})).unwrap().validate().is_err());
    assert!(parse(json!({ "command": ["a"], "shell": true })).is_err());
    assert_eq!(parse(json!({ "command": ["./absent", ""] })).unwrap().validate(), Ok(()));
}

#[test]
fn launch_settings_are_the_commands_words() {
    let of = |words| command(words).launch_settings();
    // Fingerprints are stored, so this number must never change.
    assert_eq!(of(&["a", "bc"]), 0xc81d_9a0f_09b8_b20e);
    assert_ne!(of(&["a", "bc"]), of(&["ab", "c"]));
}

fn command(words: &[&str]) -> Command {
    Command::new(CommandSettings { command: words.iter().map(|&word| word.into()).collect() })
}

/// The verb is the script's `$1`.
fn script(text: &str) -> Command {
    script_with(text, Path::new("sh"))
}

/// The path is the script's `$0`.
fn script_with(text: &str, path: &Path) -> Command {
    command(&["sh", "-c", text, path.to_str().unwrap()])
}

fn small() -> VmType {
    VmType::new("small", "cpu=2,memory=4Gi".parse().unwrap())
}

fn ours() -> Scope {
    scope("ff-1", "a")
}

async fn launch(provider: &Command) -> Result<Instance> {
    provider.launch(&request(provider, &ours(), 1, &small())).await
}
