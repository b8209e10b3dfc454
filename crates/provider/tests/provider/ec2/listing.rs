//! A listing either has all of the scope's VMs, or is an error.

use fleetfit_provider::InstanceState::{Running, Starting, Stopping};
use fleetfit_provider::{ErrorKind, Provider};
use serde_json::json;

use super::cloud::{Cue, error, success};
use super::{launch, ours, start, vm_type};
use crate::conformance::{lists, request, scope};

const DESCRIBE: &str = "DescribeInstances";

#[tokio::test]
async fn each_state_of_ec2s_has_its_meaning() {
    let (server, ec2) = start(json!({})).await;
    launch(&ec2, 1).await.unwrap();
    for ignores_filters in [false, true] {
        server.cloud().ignores_filters = ignores_filters;
        for (state, expected) in [
            ("pending", Some(Starting)),
            ("running", Some(Running)),
            ("stopping", Some(Stopping)),
            ("stopped", Some(Stopping)),
            ("shutting-down", Some(Stopping)),
            ("terminated", None),
        ] {
            server.cloud().machines[0].state = state;
            let listed = ec2.list(&ours()).await.unwrap();
            assert_eq!(listed.first().map(|instance| instance.state), expected, "{state}");
            assert!(listed.iter().all(|instance| instance.address == "192.0.2.1"));
        }
    }
}

#[tokio::test]
async fn a_vm_is_starting_until_it_has_the_wanted_address() {
    let (server, ec2) = start(json!({"address": "public"})).await;
    let instance = launch(&ec2, 1).await.unwrap();
    let listed = ec2.list(&ours()).await.unwrap();
    assert_eq!((listed[0].state, listed[0].address.as_str()), (Starting, ""));
    server.cloud().machines[0].public_address = Some("203.0.113.1");
    assert_eq!(lists(&ec2, &ours(), &[&instance]).await[0].address, "203.0.113.1");
}

#[tokio::test]
async fn a_vm_that_is_reached_privately_is_asked_for_its_public_address() {
    let (server, ec2) = start(json!({})).await;
    let vm = crate::conformance::ready(&launch(&ec2, 1).await.unwrap().provider_id, false);
    assert_eq!(ec2.public_address(&ours(), &vm).await.unwrap(), None);
    server.cloud().machines[0].public_address = Some("203.0.113.1");
    assert_eq!(ec2.public_address(&ours(), &vm).await.unwrap().unwrap(), "203.0.113.1");
    server.cloud().machines.clear();
    ec2.public_address(&ours(), &vm).await.unwrap_err();
}

#[tokio::test]
async fn pages_are_followed_past_empty_ones_and_tags_are_checked_again() {
    let (server, ec2) = start(json!({})).await;
    let first = launch(&ec2, 1).await.unwrap();
    for foreign in [scope("ff-2", "a"), scope("ff-1", "b")] {
        ec2.launch(&request(&ec2, &foreign, 1, &vm_type())).await.unwrap();
    }
    launch(&ec2, 2).await.unwrap();
    server.cloud().machines[3].tags.clear();
    let last = launch(&ec2, 3).await.unwrap();
    server.cloud().page_size = 1;
    for ignores_filters in [false, true] {
        server.cloud().ignores_filters = ignores_filters;
        let listed = ec2.list(&ours()).await.unwrap();
        let ids: Vec<_> = listed.iter().map(|instance| &instance.provider_id).collect();
        assert_eq!(ids, [&first.provider_id, &last.provider_id]);
    }
    assert_eq!(server.cloud().calls(DESCRIBE).len(), 10);
}

#[tokio::test]
async fn an_instance_on_two_pages_is_listed_once() {
    let (server, ec2) = start(json!({})).await;
    launch(&ec2, 1).await.unwrap();
    launch(&ec2, 2).await.unwrap();
    server.cloud().page_size = 1;
    let back = success(DESCRIBE, "<reservationSet/><nextToken>+/=0</nextToken>");
    server.cloud().cue(DESCRIBE, [Cue::Behave, Cue::Say(back)]);
    assert_eq!(ec2.list(&ours()).await.unwrap().len(), 2);
}

#[tokio::test]
async fn one_bad_page_fails_the_listing() {
    let (server, ec2) = start(json!({})).await;
    launch(&ec2, 1).await.unwrap();
    launch(&ec2, 2).await.unwrap();
    server.cloud().page_size = 1;
    let page = |inside: &str| Cue::Say(success(DESCRIBE, inside));
    let instance = |inside: &str| {
        let set = format!("<instancesSet><item>{inside}</item></instancesSet>");
        page(&format!("<reservationSet><item>{set}</item></reservationSet>"))
    };
    let cases = [
        ("an error", Cue::Say(error(500, "InternalError"))),
        ("no reply", Cue::HangUp),
        ("cut short", Cue::Say((200, "<DescribeInstancesResponse><reservationSet/>".into()))),
        ("another action's", Cue::Say(success("RunInstances", "<reservationSet/>"))),
        ("no reservations", page("")),
        ("no instances", page("<reservationSet><item/></reservationSet>")),
        ("no id", instance("<instanceState><name>running</name></instanceState>")),
        ("no state", instance("<instanceId>i-1</instanceId>")),
        (
            "a new state",
            instance("<instanceId>i-1</instanceId><instanceState><name>x</name></instanceState>"),
        ),
        ("too large", page(&format!("<reservationSet/>{}", " ".repeat(16 << 20)))),
    ];
    for (case, cue) in cases {
        server.cloud().cue(DESCRIBE, [Cue::Behave, cue]);
        let outcome = ec2.list(&ours()).await.map_err(|error| error.kind);
        assert_eq!(outcome, Err(ErrorKind::Unknown), "{case}");
    }
}

#[tokio::test]
async fn a_listing_that_never_ends_is_an_error() {
    let (server, ec2) = start(json!({})).await;
    launch(&ec2, 1).await.unwrap();
    server.cloud().page_size = 0;
    let error = ec2.list(&ours()).await.unwrap_err();
    assert_eq!(error.message, "DescribeInstances did not end within 1000 pages");
}
