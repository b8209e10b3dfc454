//! What the program is sent, and what its replies are taken to mean.

use fleetfit_provider::ErrorKind::{Invalid, NoCapacity, Throttled, Unknown};
use fleetfit_provider::{InstanceState, Provider};
use serde_json::{Value, json};

use super::{command, launch, ours, script, script_with};

#[tokio::test]
async fn requests_have_the_contracts_fields() {
    let dir = tempfile::tempdir().unwrap();
    let record = r#"cat >"$0/$1"; echo '{"provider_id":"p","vms":[]}'"#;
    let provider = script_with(record, dir.path());
    launch(&provider).await.unwrap();
    provider.list(&ours()).await.unwrap();
    provider.terminate(&ours(), "v", "p").await.unwrap();

    let sent = |verb| -> Value {
        serde_json::from_slice(&std::fs::read(dir.path().join(verb)).unwrap()).unwrap()
    };
    let launched = json!({
        "fleet_id": "ff-1", "pool": "a", "vm_id": "vm-1-00000abc", "vm_type": "small",
        "token": "vm-1-00000abc-ff-1-a", "instance_type": "small", "spot": false,
        "capacity": { "cpu": "2", "memory": "4Gi" }, "labels": {},
    });
    assert_eq!(sent("launch"), launched);
    assert_eq!(sent("list"), json!({ "fleet_id": "ff-1", "pool": "a" }));
    let terminated = json!({ "fleet_id": "ff-1", "pool": "a", "vm_id": "v", "provider_id": "p" });
    assert_eq!(sent("terminate"), terminated);
}

#[tokio::test]
async fn a_reply_may_begin_with_a_byte_order_mark() {
    let provider = script(r#"printf '\357\273\277{"provider_id":"p"}\r\n'"#);
    assert_eq!(launch(&provider).await.unwrap().provider_id, "p");
}

#[tokio::test]
async fn only_a_well_formed_refusal_is_definite() {
    for (reply, end, kind, says) in [
        (r#"{"error":"no_capacity","message":"sold out"}"#, "exit 1", NoCapacity, "sold out"),
        (r#"{"error":"throttled","message":"slow","more":1}"#, "exit 9", Throttled, "slow"),
        (r#"{"error":"invalid","message":"no image"}"#, "exit 1", Invalid, "no image"),
        (r#"{"error":"gateway","message":"502"}"#, "exit 1", Unknown, "502"),
        (r#"{"error":"invalid"}"#, "exit 1", Unknown, "exit status: 1"),
        (r#"{"error":"invalid","message":""}"#, "exit 0", Unknown, "provider_id"),
        (r#"{"error":"invalid","message":""}"#, "kill -9 $$", Unknown, "SIGKILL"),
        (r#"{"provider_id":"p"}"#, "exit 3", Unknown, "exit status: 3"),
        (r#"{"provider_id":""}"#, "exit 0", Unknown, "provider_id is empty"),
        ("", "echo why >&2", Unknown, "stderr: why"),
    ] {
        let error = launch(&script(&format!("echo '{reply}'; {end}"))).await.unwrap_err();
        assert_eq!(error.kind, kind, "{reply}; {end}: {error}");
        assert!(error.message.contains(says), "{reply}; {end}: {error}");
    }
}

#[tokio::test]
async fn a_program_that_cannot_start_is_a_definite_failure() {
    let dir = tempfile::tempdir().unwrap();
    for program in [dir.path().join("absent"), dir.path().into()] {
        let program = program.to_str().unwrap();
        let error = launch(&command(&[program])).await.unwrap_err();
        assert_eq!(error.kind, Invalid);
        assert!(error.message.contains(program), "{error}");
    }
}

#[tokio::test]
async fn a_doubtful_listing_is_an_error() {
    let good = json!({ "vm_id": "v", "provider_id": "p", "state": "running" });
    let beside_good = |key: &str, value: Value| {
        let mut bad = good.clone();
        bad[key] = value;
        json!({ "vms": [good, bad] }).to_string()
    };
    let sound = script(&format!("echo '{}'", beside_good("state", "starting".into())));
    assert_eq!(sound.list(&ours()).await.unwrap().len(), 2);
    let whole = ["", "{}", "[[]]", r#"{"vms":null}"#, r#"{"vms":["#, r#"{"vms":[]} {"vms":[]}"#];
    for reply in whole.map(String::from).into_iter().chain([
        beside_good("state", "paused".into()),
        beside_good("provider_id", "".into()),
        beside_good("vm_id", Value::Null),
        beside_good("address", "a".repeat(1025).into()),
    ]) {
        let listed = script(&format!("echo '{reply}'")).list(&ours()).await;
        assert_eq!(listed.map_err(|error| error.kind), Err(Unknown), "{reply}");
    }
}

#[tokio::test]
async fn a_listing_may_give_the_public_another_address() {
    let vm = json!({ "vm_id": "a", "provider_id": "1", "state": "running", "address": "in", "public_address": "out" });
    let (provider, ready) = (
        script(&format!("echo '{}'", json!({ "vms": [vm] }))),
        crate::conformance::ready("1", false),
    );
    provider.public_address(&ours(), &ready).await.unwrap_err();
    assert_eq!(provider.list(&ours()).await.unwrap()[0].address, "in");
    assert_eq!(provider.public_address(&ours(), &ready).await.unwrap().unwrap(), "out");
}

#[tokio::test]
async fn an_address_is_optional_and_extra_fields_are_ignored() {
    let reply = json!({ "region": "x", "vms": [
        { "vm_id": "a", "provider_id": "1", "state": "starting" },
        { "vm_id": "b", "provider_id": "2", "state": "stopping", "address": null },
        { "vm_id": "c", "provider_id": "3", "state": "running", "address": "h", "age": 4 },
    ]});
    let listed = script(&format!("echo '{reply}'")).list(&ours()).await.unwrap();
    let seen: Vec<_> = listed.iter().map(|vm| (vm.state, vm.address.as_str())).collect();
    use InstanceState::{Running, Starting, Stopping};
    assert_eq!(seen, [(Starting, ""), (Stopping, ""), (Running, "h")]);
}

#[tokio::test]
async fn a_listing_of_100_000_vms_fits() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let vm = format!(r#"{{"vm_id":"v","provider_id":"{:0>300}","state":"running"}}"#, 1);
    std::fs::write(&file, format!(r#"{{"vms":[{}]}}"#, vec![vm; 100_000].join(","))).unwrap();
    let listed = script_with(r#"cat "$0""#, file.path()).list(&ours()).await.unwrap();
    assert_eq!(listed.len(), 100_000);
}

#[tokio::test]
async fn three_vms_in_a_row_that_cannot_be_terminated_are_a_denial() {
    let provider = script(
        r#"grep -q '"free"' && echo {} && exit; echo '{"error":"invalid","message":"no"}'; exit 1"#,
    );
    for (id, allowed) in [("a", true), ("a", true), ("b", true), ("c", false), ("free", true)] {
        assert_eq!(provider.terminate(&ours(), "v", id).await.is_ok(), id == "free");
        assert_eq!(provider.may_terminate(), allowed, "{id}");
    }
}
