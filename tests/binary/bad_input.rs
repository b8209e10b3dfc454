//! Each bad request gets its code, a message that names the cause, and changes nothing.

use fleetfit_proto::v1::{self, operation::Request};
use tonic::Code::{self, InvalidArgument, NotFound};

use crate::daemon::*;

#[track_caller]
fn check<T: std::fmt::Debug>(
    result: Result<T, tonic::Status>,
    code: Code,
    reason: &str,
    words: &str,
) {
    let status = result.unwrap_err();
    assert_eq!(refusal(&status), (code, reason.into()), "{}", status.message());
    assert!(status.message().contains(words), "{:?} lacks {words:?}", status.message());
    assert!(status.message().len() < 400, "{}", status.message());
}

#[tokio::test]
async fn bad_requests_are_refused_and_change_nothing() {
    let daemon = Daemon::serving("").await;
    let (mut client, long) = (daemon.placement(), "x".repeat(100_000));
    let with = |change: &dyn Fn(&mut v1::PlaceRequest)| {
        let mut request = place("a", "cpu=1");
        change(&mut request);
        request
    };
    let seconds = |seconds| Some(prost_types::Duration { seconds, nanos: 0 });
    for (request, reason, words) in [
        (place("", "cpu=1"), "INVALID_FIELD", "job_id is empty"),
        (place(&long, "cpu=1"), "INVALID_FIELD", "job_id is too long at 100000 bytes"),
        (place("a", ""), "INVALID_RESOURCES", "empty or all zero"),
        (place("a", "cpu=0,memory=0Gi"), "INVALID_RESOURCES", "empty or all zero"),
        (place("a", "cpu=-1"), "INVALID_RESOURCES", r#"cpu="-1" is negative"#),
        (place("a", "cpu=1e30"), "INVALID_RESOURCES", r#"cpu="1e30" is too large"#),
        (place("a", "cpu=lots"), "INVALID_RESOURCES", r#"cpu="lots" is not a quantity"#),
        (place("a", "memory=4g"), "INVALID_RESOURCES", "unknown suffix"),
        (place("a", &format!("cpu={long}")), "INVALID_RESOURCES", "more than 64 characters"),
        (place("a", "cpus=1"), "UNKNOWN_RESOURCE", "it has cpu, gpu, memory"),
        (
            place("a", "memory=48Gi"),
            "JOB_TOO_LARGE",
            r#"needs memory=48Gi, but the largest VM in pool "default" has 32Gi"#,
        ),
        (with(&|r| r.request_id = long.clone()), "INVALID_FIELD", "request_id is too long"),
        (
            with(&|r| r.labels = [("k".into(), long.clone())].into()),
            "INVALID_FIELD",
            "labels has 100000 bytes in k",
        ),
        (
            with(&|r| r.labels = [(long.clone(), "v".into())].into()),
            "INVALID_FIELD",
            "labels has the key",
        ),
        (
            with(&|r| r.selector = [("k".into(), "v".into())].into()),
            "NO_MATCHING_VM_TYPE",
            r#"k="v""#,
        ),
        (with(&|r| r.lease = seconds(0)), "INVALID_FIELD", "lease is 0ns"),
        (
            with(&|r| r.expected_duration = seconds(-5)),
            "INVALID_FIELD",
            "expected_duration is negative",
        ),
        (with(&|r| r.expected_duration = seconds(i64::MAX)), "INVALID_FIELD", "to ten years"),
        (
            with(&|r| r.group = Some(v1::JobGroup { name: "g".into(), max_per_vm: 0 })),
            "INVALID_FIELD",
            "max_per_vm",
        ),
    ] {
        check(client.place(request).await, InvalidArgument, reason, words);
    }
    check(
        client.place(with(&|r| r.pool = long.clone())).await,
        NotFound,
        "POOL_NOT_FOUND",
        "the pools are default",
    );
    check(client.release(release("a")).await, NotFound, "JOB_NOT_FOUND", r#"no job "a""#);

    let oversized = batch((0..1001).map(|n| Request::Place(place(&n.to_string(), "cpu=1"))));
    check(
        client.batch(oversized).await,
        InvalidArgument,
        "BATCH_TOO_LARGE",
        "1001 entries; the limit is 1000",
    );
    let list = |page_size, token: &str| v1::ListJobsRequest {
        page_size,
        page_token: token.into(),
        ..Default::default()
    };
    check(
        client.list_jobs(list(0, "0123456789")).await,
        InvalidArgument,
        "INVALID_PAGE_TOKEN",
        "0123456789",
    );
    check(
        client.list_jobs(list(-1, "")).await,
        InvalidArgument,
        "INVALID_FIELD",
        "page_size is -1",
    );
    let watch = |after| v1::WatchRequest { after_revision: Some(after), pool: String::new() };
    check(client.watch(watch(-1)).await, InvalidArgument, "INVALID_FIELD", "after_revision is -1");
    check(client.watch(watch(1)).await, Code::OutOfRange, "REVISION_IN_FUTURE", "only at 0");
    let vm = v1::GetVmRequest { vm_id: "i-123".into() };
    check(daemon.fleet().get_vm(vm).await, NotFound, "VM_NOT_FOUND", "i-123");

    assert_eq!(daemon.status().await.revision, 0);
}
