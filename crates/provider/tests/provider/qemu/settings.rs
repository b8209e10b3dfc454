//! Mistakes in the settings, found without launching anything.

use std::sync::Arc;

use fleetfit_core::VmType;
use fleetfit_provider::qemu::{Qemu, QemuSettings};
use fleetfit_provider::{ErrorKind, Provider};
use serde_json::{Value, from_value, json};

use super::host::{Host, ours, tiny};

#[test]
fn a_problem_starts_with_its_key() {
    for (table, key) in [
        (json!({ "guest_port": 22 }), "kernel "),
        (json!({ "guest_port": 22, "kernel": "k" }), "kernel "),
        (json!({ "guest_port": 22, "initramfs": "i", "image": "d" }), "initramfs "),
        (json!({ "guest_port": 22, "image": "" }), "image "),
        (json!({ "guest_port": 22, "image": "d", "append": "quiet" }), "append "),
        (json!({ "guest_port": 22, "image": "d", "binary": "" }), "binary "),
        (json!({ "image": "d" }), "guest_port "),
    ] {
        let problem = from_value::<QemuSettings>(table).unwrap().validate().unwrap_err();
        assert!(problem.starts_with(key), "{problem}");
    }
    assert!(from_value::<QemuSettings>(json!({ "kernal": "k" })).is_err());
}

#[test]
fn launch_settings_follow_what_shapes_a_guest_and_nothing_else() {
    let of = |table: &Value| {
        Qemu::new(from_value(table.clone()).unwrap(), "vms".as_ref()).unwrap().launch_settings()
    };
    let mut all = json!({ "guest_port": 22, "image": "/d", "accel": "tcg", "binary": "b" });
    // Fingerprints are stored, so these two numbers must never change.
    assert_eq!(of(&all), 0x5cf5_46d9_2085_5f8e);
    for (key, value) in
        [("kernel", "/k"), ("initramfs", "/i"), ("append", "quiet"), ("network", "outbound")]
    {
        all[key] = value.into();
    }
    assert_eq!(of(&all), 0xd4ec_2173_31a3_682b);
}

#[tokio::test]
async fn a_probe_is_not_satisfied_by_whatever_else_listens_at_the_address() {
    let temp = tempfile::tempdir().unwrap();
    let settings = from_value(json!({ "guest_port": 22, "image": "absent" })).unwrap();
    let qemu = Qemu::new(settings, temp.path()).unwrap();
    let other = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let problem = qemu.probe(&other.local_addr().unwrap().to_string(), 22).await.unwrap_err();
    assert!(problem.contains("no running QEMU"), "{problem}");
}

#[tokio::test]
async fn only_a_launch_creates_anything() {
    let temp = tempfile::tempdir().unwrap();
    let settings = from_value(json!({ "guest_port": 22, "image": "absent" })).unwrap();
    let qemu = Qemu::new(settings, &temp.path().join("vms")).unwrap();
    assert_eq!(qemu.list(&ours()).await.unwrap(), []);
    qemu.terminate(&ours(), "v", "qemu-0000000000000000").await.unwrap();
    assert_eq!(temp.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn check_verifies_the_binary_the_files_and_the_types() {
    let check =
        async |host: &Host, vm_type| host.connect().check(&ours(), &[Arc::new(vm_type)]).await;
    let refuses = async |host: &Host, vm_type, says: &str| {
        let error = check(host, vm_type).await.unwrap_err();
        assert_eq!(error.kind, ErrorKind::Invalid);
        assert!(error.message.contains(says), "{error}");
    };
    let mut host = Host::new();
    check(&host, tiny()).await.unwrap();
    assert!(!host.vms.exists());

    for (capacity, says) in [("memory=1Gi", "cpu=0"), ("cpu=1,memory=512", "memory=512")] {
        refuses(&host, VmType::new("t", capacity.parse().unwrap()), says).await;
    }
    for binary in [host.files.join("absent"), "true".into()] {
        host.settings.binary = binary;
        refuses(&host, tiny(), "binary ").await;
    }
    std::fs::write(&host.vms, "a file in the directory's place").unwrap();
    refuses(&host, tiny(), "cannot keep VMs").await;
    host.settings.image = Some(host.files.clone());
    refuses(&host, tiny(), "image ").await;
}
