//! Bad settings are refused by key, before anything is sent.

use std::collections::{BTreeMap, BTreeSet};

use fleetfit_provider::Provider;
use fleetfit_provider::ec2::{Ec2, Ec2Settings};
use serde_json::json;

use super::{connect, dummy, settings};

/// Never dialled.
const URL: &str = "http://127.0.0.1:1";

#[test]
fn a_refusal_starts_with_its_key() {
    let many: BTreeMap<_, _> = (0..47).map(|n| (n.to_string(), "")).collect();
    for (key, changes) in [
        ("region", json!({"region": ""})),
        ("region", json!({"region": "us-east-1a"})),
        ("region", json!({"region": "a.b/1"})),
        ("account", json!({"account": "12345678901"})),
        ("endpoint", json!({"endpoint": "127.0.0.1:1"})),
        ("endpoint", json!({"endpoint": "http://me:password@127.0.0.1:1"})),
        ("sts_endpoint", json!({"sts_endpoint": "ftp://127.0.0.1:1"})),
        ("image", json!({"image": null})),
        ("image", json!({"image": "debian-13"})),
        ("launch_template", json!({"launch_template": " "})),
        ("launch_template_version", json!({"launch_template_version": "1"})),
        (
            "launch_template_version",
            json!({"launch_template": "t", "launch_template_version": "0"}),
        ),
        ("subnets", json!({"subnets": ["us-east-1a"]})),
        ("subnets", json!({"subnets": ["subnet-a", "subnet-a"]})),
        ("security_groups", json!({"security_groups": ["default"]})),
        ("user_data", json!({"user_data": "password", "user_data_file": "boot.sh"})),
        ("user_data", json!({"user_data": "password".repeat(2049)})),
        ("tags", json!({"tags": {"FleetFit:pool": "b"}})),
        ("tags", json!({"tags": {"aws:x": "b"}})),
        ("tags", json!({"tags": {"": "b"}})),
        ("tags", json!({"tags": {"a": "b".repeat(257)}})),
        ("tags", json!({"tags": many})),
    ] {
        let problem = settings(URL, changes).validate().expect_err(key);
        assert!(problem.starts_with(&format!("{key} ")), "{key}: {problem}");
        assert!(!problem.contains("password"), "{problem}");
    }
    let largest = json!({"user_data": "password".repeat(2048), "image": "resolve:ssm:/images/a"});
    assert_eq!(settings(URL, largest).validate(), Ok(()));
    assert!(serde_json::from_value::<Ec2Settings>(json!({"subnet": "subnet-a"})).is_err());
}

#[test]
fn debug_hides_user_data() {
    let shown = format!("{:?}", settings(URL, json!({"user_data": "password"})));
    assert!(shown.contains("<8 bytes>") && !shown.contains("password"), "{shown}");
}

#[test]
fn the_identity_is_the_region_and_endpoint() {
    assert_eq!(settings(URL, json!({"endpoint": null})).identity(), "ec2 us-east-1");
    let identity = settings(&format!("{URL}/"), json!({})).identity();
    assert_eq!(identity, "ec2 us-east-1 http://127.0.0.1:1");
}

#[tokio::test]
async fn a_user_data_file_must_exist_and_fit() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("large"), [0; 16385]).unwrap();
    for (name, problem) in [("missing", "cannot be read"), ("large", "more than the 16384 bytes")] {
        let settings = settings(URL, json!({"user_data_file": folder.path().join(name)}));
        let message = Ec2::with_credentials(settings, dummy()).await.err().unwrap().message;
        assert!(message.starts_with("user_data_file ") && message.contains(problem), "{message}");
    }
}

#[tokio::test]
async fn launch_settings_follow_what_shapes_an_instance_and_nothing_else() {
    let of = async |changes| connect(URL, changes).await.launch_settings();
    let mut all = json!({
        "subnets": ["subnet-a"], "tags": {"a": "b"}, "account": "111111111111",
        "sts_endpoint": URL, "address": "private",
    });
    // Fingerprints are stored, so these two numbers must never change.
    let mut seen = BTreeSet::from([of(all.clone()).await]);
    assert_eq!(seen.first(), Some(&0x7485_6b18_18d8_cae1));
    for (key, value) in [
        ("image", json!("ami-2")),
        ("launch_template", json!("t")),
        ("launch_template_version", json!("2")),
        ("security_groups", json!(["sg-2", "sg-1"])),
        ("instance_profile", json!("p")),
        ("key_name", json!("k")),
        ("user_data", json!("one")),
        ("address", json!("public")),
    ] {
        all[key] = value;
        assert!(seen.insert(of(all.clone()).await), "{key}");
    }
    assert_eq!(of(all).await, 0xa3ad_033a_3861_aec6);

    let file = tempfile::NamedTempFile::new().unwrap();
    for text in ["one", "two"] {
        std::fs::write(&file, text).unwrap();
        let from_file = of(json!({"user_data_file": file.path()})).await;
        assert_eq!(from_file, of(json!({"user_data": text})).await);
    }
}
