//! An IAM policy that lacks the permissions for notices causes one warning, and no other trouble.

use std::sync::Arc;

use fleetfit_provider::Provider;
use serde_json::json;

use super::notices::{launch_ready, noticed};
use super::status::{IMPAIRED, SPOT, STATUS, spot_status};
use super::{ours, skip_seconds, start, vm_type};
use crate::logs::Warnings;

/// Whether the one warning names each of the two permissions.
fn named(warnings: &Warnings) -> [bool; 2] {
    let lines = warnings.take();
    assert_eq!(lines.len(), 1, "{lines:?}");
    [STATUS, SPOT].map(|action| lines[0].contains(&format!("ec2:{action}")))
}

#[tokio::test]
async fn denied_calls_are_warned_of_once_and_tried_again_every_15_minutes() {
    let warnings = Warnings::capture();
    let (server, ec2) = start(json!({})).await;
    server.cloud().denied = vec![STATUS, SPOT];
    ec2.check(&ours(), &[Arc::new(vm_type())]).await.unwrap();
    assert_eq!(named(&warnings), [true, true]);

    let vms = launch_ready(&ec2, 1, true).await;
    server.cloud().machines[0].status = IMPAIRED.into();
    for (seconds, calls) in [(0, 1), (800, 1), (101, 2), (0, 2)] {
        skip_seconds(seconds).await;
        assert!(noticed(&ec2, &vms).await.is_empty());
        assert_eq!([STATUS, SPOT].map(|action| server.cloud().calls(action).len()), [calls; 2]);
    }
    server.cloud().denied.clear();
    skip_seconds(901).await;
    assert_eq!([noticed(&ec2, &vms).await, noticed(&ec2, &vms).await], [[0], [0]]);
    assert!(warnings.take().is_empty());
}

#[tokio::test]
async fn one_permission_works_without_the_other() {
    let warnings = Warnings::capture();
    for (denied, left) in [(SPOT, 0), (STATUS, 1)] {
        let (server, ec2) = start(json!({})).await;
        let vms = launch_ready(&ec2, 2, true).await;
        server.cloud().machines[0].status = IMPAIRED.into();
        server.cloud().machines[1].spot_status = Some(spot_status("marked-for-stop"));
        server.cloud().denied = vec![denied];
        assert_eq!(noticed(&ec2, &vms).await, [left]);
        assert_eq!(named(&warnings), [denied == STATUS, denied == SPOT]);
    }
}

#[tokio::test]
async fn the_warning_waits_until_both_calls_have_answered() {
    let warnings = Warnings::capture();
    let (server, ec2) = start(json!({})).await;
    let vms = launch_ready(&ec2, 1, false).await;
    noticed(&ec2, &vms).await;
    server.cloud().denied = vec![STATUS, SPOT];
    server.cloud().fail(SPOT, 500, "InternalError");
    for _ in 0..3 {
        _ = ec2.notices(&ours(), &vms).await;
    }
    assert_eq!(named(&warnings), [true, true]);
}

#[tokio::test]
async fn an_endpoint_without_spot_requests_is_not_asked_again_and_holds_up_no_warning() {
    let warnings = Warnings::capture();
    let (server, ec2) = start(json!({})).await;
    let vms = launch_ready(&ec2, 1, false).await;
    server.cloud().denied = vec![STATUS];
    server.cloud().fail(SPOT, 400, "InvalidAction");
    ec2.notices(&ours(), &vms).await.unwrap_err();
    assert_eq!(named(&warnings), [true, false]);
    noticed(&ec2, &vms).await;
    assert_eq!(server.cloud().calls(SPOT).len(), 1);
}
