//! Asking about one VM by its id.

use fleetfit_provider::InstanceState::{Running, Starting, Stopping};
use fleetfit_provider::{ErrorKind, Instance, Provider, Sighting};
use serde_json::json;

use super::cloud::{Cue, success};
use super::{launch, ours, start};

const DESCRIBE: &str = "DescribeInstances";

#[tokio::test]
async fn each_state_is_found_with_the_reason_that_it_stops() {
    let (server, ec2) = start(json!({})).await;
    let vm = launch(&ec2, 1).await.unwrap();
    let find = async || ec2.find(&ours(), &vm.vm_id, &vm.provider_id).await.unwrap();
    let present =
        |state, why: &str| Sighting::Present(Instance { state, ..vm.clone() }, why.into());
    server.cloud().machines[0].reason = Some(("Client.Code", "Client.Code: two\nlines".into()));
    let why = "Client.Code: two lines";
    for (state, expected) in [
        ("pending", present(Starting, "")),
        ("running", present(Running, "")),
        ("stopping", present(Stopping, why)),
        ("stopped", present(Stopping, why)),
        ("shutting-down", present(Stopping, why)),
        ("terminated", Sighting::Gone(why.into())),
    ] {
        server.cloud().machines[0].state = state;
        assert_eq!(find().await, expected, "{state}");
    }
    for (reason, why) in [
        (Some(("Client.Code", String::new())), "Client.Code".into()),
        (Some(("Client.Code", "x".repeat(5000))), "x".repeat(1000)),
        (None, String::new()),
    ] {
        server.cloud().machines[0].reason = reason;
        assert_eq!(find().await, Sighting::Gone(why.into()));
    }
}

#[tokio::test]
async fn a_vm_is_found_whatever_became_of_its_tags() {
    let (server, ec2) = start(json!({})).await;
    let vm = launch(&ec2, 1).await.unwrap();
    let expected = Sighting::Present(Instance { state: Running, ..vm.clone() }, "".into());
    for tags in [json!({"fleetfit:vm": "other"}), json!({})] {
        server.cloud().machines[0].tags = serde_json::from_value(tags).unwrap();
        assert_eq!(ec2.find(&ours(), &vm.vm_id, &vm.provider_id).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn an_unknown_id_is_absent_but_a_failure_is_not() {
    let (server, ec2) = start(json!({})).await;
    assert_eq!(ec2.find(&ours(), "v", "i-1").await, Ok(Sighting::Absent));
    server.cloud().fail(DESCRIBE, 500, "InternalError");
    assert_eq!(ec2.find(&ours(), "v", "i-1").await.unwrap_err().kind, ErrorKind::Unknown);
}

#[tokio::test]
async fn any_proper_answer_about_a_made_up_id_shows_that_asking_works() {
    let (server, ec2) = start(json!({})).await;
    assert!(ec2.can_find().await);
    assert_eq!(server.cloud().calls(DESCRIBE)[0]["InstanceId.1"].len(), "i-".len() + 17);
    server.cloud().cue(DESCRIBE, [Cue::Say(success(DESCRIBE, "<reservationSet/>"))]);
    assert!(ec2.can_find().await);
    for (status, code, works) in [
        (400, "InvalidInstanceID.Malformed", true),
        (403, "UnauthorizedOperation", false),
        (500, "InternalError", false),
        (503, "RequestLimitExceeded", false),
    ] {
        server.cloud().fail(DESCRIBE, status, code);
        assert_eq!(ec2.can_find().await, works, "{code}");
    }
}
