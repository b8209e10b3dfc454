//! Only our own VM is terminated, and one that is too new to be seen is not taken for gone.

use fleetfit_provider::{ErrorKind, Provider};
use serde_json::json;

use super::cloud::{Cue, success};
use super::{launch, ours, skip_seconds, start, terminate};
use crate::conformance::scope;

const TERMINATE: &str = "TerminateInstances";

#[tokio::test]
async fn a_vm_that_ec2_does_not_know_yet_is_not_gone() {
    let (server, ec2) = start(json!({})).await;
    server.cloud().lagging = true;
    let instance = launch(&ec2, 1).await.unwrap();
    assert_eq!(terminate(&ec2, &instance).await.unwrap_err().kind, ErrorKind::Unknown);
    server.cloud().fail(TERMINATE, 403, "UnauthorizedOperation");
    assert_eq!(terminate(&ec2, &instance).await.unwrap_err().kind, ErrorKind::Unknown);

    server.cloud().machines[0].visible = true;
    server.cloud().machines[0].tags.clear();
    terminate(&ec2, &instance).await.unwrap();
    assert_eq!(server.cloud().machines[0].state, "terminated");
}

#[tokio::test]
async fn a_vm_that_ec2_has_forgotten_is_gone() {
    let (server, ec2) = start(json!({})).await;
    let instance = launch(&ec2, 1).await.unwrap();
    server.cloud().machines.clear();
    skip_seconds(301).await;
    terminate(&ec2, &instance).await.unwrap();
    assert!(server.cloud().calls(TERMINATE).is_empty());
}

#[tokio::test]
async fn an_instance_with_other_tags_is_left_alone() {
    let (server, ec2) = start(json!({})).await;
    let instance = launch(&ec2, 1).await.unwrap();
    let vm_id = instance.vm_id.as_str();
    for (scope, vm_id) in [(scope("ff-2", "a"), vm_id), (scope("ff-1", "b"), vm_id), (ours(), "x")]
    {
        let error = ec2.terminate(&scope, vm_id, &instance.provider_id).await.unwrap_err();
        assert_eq!(error.kind, ErrorKind::Invalid);
    }
    skip_seconds(301).await;
    server.cloud().machines[0].tags.clear();
    assert_eq!(terminate(&ec2, &instance).await.unwrap_err().kind, ErrorKind::Invalid);
    assert!(server.cloud().calls(TERMINATE).is_empty());
}

#[tokio::test]
async fn a_stopped_vm_is_terminated_and_failures_are_reported() {
    let (server, ec2) = start(json!({})).await;
    let instance = launch(&ec2, 1).await.unwrap();
    server.cloud().machines[0].state = "stopped";
    for (action, status, code, kind) in [
        ("DescribeInstances", 500, "InternalError", ErrorKind::Unknown),
        (TERMINATE, 403, "UnauthorizedOperation", ErrorKind::Invalid),
        (TERMINATE, 400, "OperationNotPermitted", ErrorKind::Invalid),
        (TERMINATE, 400, "InvalidInstanceID.NotFound", ErrorKind::Unknown),
        (TERMINATE, 503, "RequestLimitExceeded", ErrorKind::Throttled),
    ] {
        server.cloud().fail(action, status, code);
        assert_eq!(terminate(&ec2, &instance).await.unwrap_err().kind, kind, "{code}");
    }
    server.cloud().cue(TERMINATE, [Cue::Say(success(TERMINATE, "<instancesSet/>"))]);
    assert_eq!(terminate(&ec2, &instance).await.unwrap_err().kind, ErrorKind::Unknown);
    terminate(&ec2, &instance).await.unwrap();
    assert_eq!(server.cloud().machines[0].state, "terminated");
}

#[tokio::test]
async fn terminating_counts_as_denied_from_a_clear_denial_until_a_success() {
    let (server, ec2) = start(json!({})).await;
    let instance = launch(&ec2, 1).await.unwrap();
    for (visible, status, code, may) in [
        (false, 403, "UnauthorizedOperation", true),
        (true, 400, "OperationNotPermitted", true),
        (true, 403, "UnauthorizedOperation", false),
        (true, 500, "InternalError", false),
    ] {
        server.cloud().machines[0].visible = visible;
        server.cloud().fail(TERMINATE, status, code);
        terminate(&ec2, &instance).await.unwrap_err();
        assert_eq!(ec2.may_terminate(), may, "{code}");
    }
    ec2.terminate(&ours(), "long-gone", "i-1").await.unwrap();
    server.cloud().machines[0].tags.clear();
    ec2.list(&ours()).await.unwrap();
    assert!(!ec2.may_terminate());
    assert_eq!(server.cloud().machines[0].state, "running", "a listing ends nothing");
    terminate(&ec2, &instance).await.unwrap();
    assert!(ec2.may_terminate());
}

#[tokio::test]
async fn a_denial_does_not_last_for_ever_if_someone_else_ends_the_vm() {
    for is_forgotten in [false, true] {
        let (server, ec2) = start(json!({})).await;
        let instance = launch(&ec2, 1).await.unwrap();
        server.cloud().denied = vec![TERMINATE];
        terminate(&ec2, &instance).await.unwrap_err();
        server.cloud().machines[0].state = "terminated";
        ec2.list(&ours()).await.unwrap();
        assert!(!ec2.may_terminate());
        if is_forgotten {
            server.cloud().machines.clear();
        } else {
            server.cloud().denied.clear();
        }
        ec2.list(&ours()).await.unwrap();
        assert!(ec2.may_terminate());
    }
}
