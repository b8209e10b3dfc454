//! Spot interruptions, failed status checks and scheduled events.

use std::sync::Arc;

use fleetfit_core::{Timestamp, Vm};
use fleetfit_provider::ec2::Ec2;
use fleetfit_provider::{ErrorKind, Provider};
use serde_json::json;

use super::cloud::{Cue, error_saying};
use super::status::{IMPAIRED, SPOT, STATUS, event, spot_status};
use super::{launch, ours, skip_seconds, start};
use crate::conformance::ready;

/// 2030-01-01T00:00:00Z.
const NEW_YEAR: i64 = 1_893_456_000;

pub(super) async fn launch_ready(ec2: &Ec2, count: u64, spot: bool) -> Vec<Arc<Vm>> {
    let mut vms = Vec::new();
    for number in 0..count {
        vms.push(ready(&launch(ec2, number).await.unwrap().provider_id, spot));
    }
    vms
}

/// The places in `vms` of those that have a notice.
pub(super) async fn noticed(ec2: &Ec2, vms: &[Arc<Vm>]) -> Vec<usize> {
    let notices = ec2.notices(&ours(), vms).await.unwrap();
    let place = |id| vms.iter().position(|vm| vm.provider_id() == Some(id)).unwrap();
    notices.iter().map(|notice| place(&notice.provider_id)).collect()
}

#[tokio::test]
async fn a_spot_interruption_is_due_two_minutes_after_it_was_announced() {
    let (server, ec2) = start(json!({})).await;
    let vms = launch_ready(&ec2, 1, true).await;
    for (code, interrupts) in [
        ("marked-for-termination", true),
        ("marked-for-stop", true),
        ("marked-for-hibernation", true),
        ("marked-for-stop-by-experiment", true),
        ("instance-terminated-no-capacity", true),
        ("instance-terminated-by-experiment", true),
        ("instance-terminated-by-user", false),
        ("request-canceled-and-instance-running", false),
        ("fulfilled", false),
    ] {
        server.cloud().machines[0].spot_status = Some(spot_status(code));
        let notices = ec2.notices(&ours(), &vms).await.unwrap();
        assert_eq!(notices.len(), usize::from(interrupts), "{code}");
        for notice in notices {
            assert_eq!(notice.reason, format!("spot interruption ({code})"));
            assert_eq!(notice.deadline, Some(Timestamp::from_secs(NEW_YEAR + 120)));
        }
    }
}

#[tokio::test]
async fn failed_checks_and_pending_events_are_notices() {
    let (server, ec2) = start(json!({})).await;
    let vms = launch_ready(&ec2, 1, false).await;
    let check = |name: &str, status: &str| format!("<{name}><status>{status}</status></{name}>");
    let events = |events: &[String]| format!("<eventsSet>{}</eventsSet>", events.concat());
    let (now, later) = ("2030-01-01T00:00:00.000Z", "2030-02-01T00:00:00Z");
    let due = Some(Timestamp::from_secs(NEW_YEAR));
    let two = [event("system-reboot", "b", later), event("instance-stop", "a", now)];
    let over = ["[Completed] a", "[Canceled] a"].map(|text| event("instance-stop", text, now));
    for (status, expected) in [
        (check("systemStatus", "impaired"), Some(("failed system status check", None))),
        (check("instanceStatus", "impaired"), Some(("failed instance status check", None))),
        (check("attachedEbsStatus", "impaired"), Some(("failed attached EBS status check", None))),
        (check("systemStatus", "ok") + &check("instanceStatus", "initializing"), None),
        (check("systemStatus", "insufficient-data"), None),
        (events(&over), None),
        (
            events(&[event("instance-stop", "a", "soon")]),
            Some(("scheduled instance-stop: a", None)),
        ),
        (
            events(&two) + IMPAIRED,
            Some((
                "failed system status check; scheduled system-reboot: b; \
                 scheduled instance-stop: a",
                due,
            )),
        ),
    ] {
        server.cloud().machines[0].status = status.clone();
        let notices = ec2.notices(&ours(), &vms).await.unwrap();
        let seen: Vec<_> = notices.iter().map(|n| (n.reason.as_str(), n.deadline)).collect();
        assert_eq!(seen, Vec::from_iter(expected), "{status}");
    }
}

#[tokio::test]
async fn many_vms_are_asked_about_in_chunks_and_pages_and_ids_are_checked_again() {
    let (server, ec2) = start(json!({})).await;
    let vms = launch_ready(&ec2, 103, true).await;
    server.cloud().page_size = 30;
    for place in [0, 99, 102] {
        server.cloud().machines[place].status = IMPAIRED.into();
    }
    for place in [1, 101, 102] {
        server.cloud().machines[place].spot_status = Some(spot_status("marked-for-stop"));
    }
    for ignores_filters in [false, true] {
        server.cloud().ignores_filters = ignores_filters;
        assert_eq!(noticed(&ec2, &vms[..102]).await, [0, 1, 99, 101]);
    }
}

#[tokio::test]
async fn an_id_that_ec2_has_forgotten_hides_no_other() {
    let (server, ec2) = start(json!({})).await;
    let vms = launch_ready(&ec2, 8, false).await;
    server.cloud().machines[2].visible = false;
    for place in [3, 7] {
        server.cloud().machines[place].status = IMPAIRED.into();
    }
    assert_eq!(noticed(&ec2, &vms).await, [3, 7]);

    let said = format!("The instance ID '{}' does not exist", vms[2].provider_id().unwrap());
    server.cloud().log.clear();
    server.cloud().cue(STATUS, [Cue::Say(error_saying(400, "InvalidInstanceID.NotFound", &said))]);
    assert_eq!(noticed(&ec2, &vms).await, [3, 7]);
    assert_eq!(server.cloud().calls(STATUS).len(), 2, "an id that is named is not searched for");
}

#[tokio::test]
async fn after_the_first_time_only_calls_that_can_tell_something_are_made() {
    let (server, ec2) = start(json!({})).await;
    let (on_demand, spot) = (launch_ready(&ec2, 1, false).await, launch_ready(&ec2, 1, true).await);
    for (vms, calls) in
        [(&vec![], [1, 1]), (&vec![], [0, 0]), (&on_demand, [1, 0]), (&spot, [1, 1])]
    {
        server.cloud().log.clear();
        noticed(&ec2, vms).await;
        assert_eq!([STATUS, SPOT].map(|action| server.cloud().calls(action).len()), calls);
    }
}

#[tokio::test]
async fn one_call_that_fails_or_hangs_does_not_hide_the_others_notices() {
    let (server, ec2) = start(json!({})).await;
    let vms = launch_ready(&ec2, 2, true).await;
    server.cloud().fail(SPOT, 503, "RequestLimitExceeded");
    assert_eq!(ec2.notices(&ours(), &vms).await.unwrap_err().kind, ErrorKind::Throttled);

    server.cloud().machines[0].status = IMPAIRED.into();
    server.cloud().machines[1].spot_status = Some(spot_status("marked-for-stop"));
    for (action, left) in [(SPOT, 0), (STATUS, 1)] {
        server.cloud().fail(action, 500, "InternalError");
        assert_eq!(noticed(&ec2, &vms).await, [left]);
    }
    server.cloud().log.clear();
    server.cloud().stalls = Some(STATUS);
    let wait = async {
        while server.cloud().calls(STATUS).is_empty() {
            tokio::task::yield_now().await;
        }
        skip_seconds(11).await;
    };
    assert_eq!(tokio::join!(noticed(&ec2, &vms), wait).0, [1]);
}
