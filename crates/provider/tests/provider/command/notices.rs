//! Notices that a listing carries.

use fleetfit_core::Timestamp;
use fleetfit_provider::{Notice, Provider};
use serde_json::{Value, json};

use super::{ours, script_with};
use crate::conformance::{ready, scope};
use crate::logs::Warnings;

/// VMs with these notices, whose provider ids count from 0.
fn listing(notices: &[Value]) -> String {
    let vm = |(n, notice): (usize, &Value)| {
        let id = n.to_string();
        json!({ "vm_id": "v", "provider_id": id, "state": "running", "notice": notice })
    };
    json!({ "vms": notices.iter().enumerate().map(vm).collect::<Vec<_>>() }).to_string()
}

#[tokio::test]
async fn notices_are_those_of_the_scopes_last_listing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let provider = script_with(r#"cat "$0""#, file.path());
    let vms = ["0", "1", "2", "3"].map(|id| ready(id, false));
    let given = [
        json!({ "reason": "pre\nempted", "deadline": "2030-01-01T02:00:00.5+02:00", "more": 1 }),
        json!({ "reason": "bad disk" }),
        json!({ "reason": "bad fan", "deadline": null }),
        Value::Null,
        json!({ "reason": "not asked about" }),
    ];
    std::fs::write(&file, listing(&given)).unwrap();
    provider.list(&ours()).await.unwrap();
    std::fs::write(&file, listing(&[Value::Null])).unwrap();
    provider.list(&scope("ff-1", "b")).await.unwrap();
    let expected = [
        Notice::new("0".into(), "pre empted", Some(Timestamp::from_micros(1_893_456_000_500_000))),
        Notice::new("1".into(), "bad disk", None),
        Notice::new("2".into(), "bad fan", None),
    ];
    assert_eq!(provider.notices(&ours(), &vms).await.unwrap(), expected);
    provider.list(&ours()).await.unwrap();
    assert_eq!(provider.notices(&ours(), &vms).await.unwrap(), []);
}

#[tokio::test]
async fn a_malformed_notice_is_warned_of_once_and_spoils_nothing_else() {
    let warnings = Warnings::capture();
    let file = tempfile::NamedTempFile::new().unwrap();
    let vms = ["0", "1"].map(|id| ready(id, false));
    for (bad, says, is_kept) in [
        (json!("preempted"), "reason", false),
        (json!(["preempted"]), "reason", false),
        (json!({ "reason": " " }), "reason", false),
        (json!({ "reason": 7 }), "reason", false),
        (json!({ "reason": "r", "deadline": "2030-01-01T00:00:00" }), "RFC 3339", true),
        (json!({ "reason": "r", "deadline": 1_893_456_000 }), "RFC 3339", true),
    ] {
        std::fs::write(&file, listing(&[json!({ "reason": "r" }), bad.clone()])).unwrap();
        let provider = script_with(r#"cat "$0""#, file.path());
        for _ in 0..2 {
            assert_eq!(provider.list(&ours()).await.unwrap().len(), 2, "{bad}");
        }
        let both = ["0", "1"].map(|id| Notice::new(id.into(), "r", None));
        let notices = provider.notices(&ours(), &vms).await.unwrap();
        assert_eq!(notices, both[..1 + usize::from(is_kept)], "{bad}");
        let lines = warnings.take();
        assert!(matches!(&lines[..], [l] if l.contains(says) && l.contains(r#""1""#)), "{lines:?}");
    }
}
