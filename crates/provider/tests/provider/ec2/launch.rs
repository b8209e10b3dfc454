//! What a launch sends, what its failures promise, and the dry run.

use std::sync::Arc;

use fleetfit_core::VmType;
use fleetfit_provider::ErrorKind::{Invalid, NoCapacity, Throttled, Unknown};
use fleetfit_provider::{InstanceState, Provider, Ssh};
use serde_json::{Value, json};

use super::cloud::{Cue, Params, error, error_saying, success};
use super::{connect, launch, ours, start, terminate, vm_type};
use crate::conformance::request;

const RUN: &str = "RunInstances";

/// Checks every parameter of a launch. `own` and `tags` are those that not all launches have.
async fn sends(changes: Value, vm_type: VmType, own: Value, tags: &[(&str, &str)]) {
    let (server, ec2) = start(changes).await;
    let request = request(&ec2, &ours(), 1, &vm_type);
    ec2.launch(&request).await.unwrap();
    let vm_id = request.vm_id.to_string();
    let mut expected: Params = serde_json::from_value(json!({
        "Action": RUN, "Version": "2016-11-15", "MinCount": "1", "MaxCount": "1",
        "ClientToken": request.token, "InstanceType": "m6i.large",
        "InstanceInitiatedShutdownBehavior": "terminate", "DisableApiTermination": "false",
    }))
    .unwrap();
    expected.extend(serde_json::from_value::<Params>(own).unwrap());
    let owner = [("fleetfit:fleet", "ff-1"), ("fleetfit:pool", "a"), ("fleetfit:vm", "{vm}")];
    for (n, resource) in [(1, "instance"), (2, "volume")] {
        let mut set = |key: &str, value: &str| {
            expected.insert(format!("TagSpecification.{n}.{key}"), value.replace("{vm}", &vm_id))
        };
        set("ResourceType", resource);
        for (m, (key, value)) in (1..).zip(tags.iter().chain(&owner)) {
            set(&format!("Tag.{m}.Key"), key);
            set(&format!("Tag.{m}.Value"), value);
        }
    }
    assert_eq!(server.cloud().calls(RUN), [expected]);
}

const NAMED: &[(&str, &str)] = &[("Name", "fleetfit-a-{vm}")];

#[tokio::test]
async fn an_image_is_launched_with_exactly_what_is_set() {
    sends(json!({}), vm_type(), json!({"ImageId": "ami-1"}), NAMED).await;
    let settings = json!({
        "subnets": ["subnet-a", "subnet-b"], "security_groups": ["sg-1", "sg-2"],
        "instance_profile": "worker", "key_name": "ops", "user_data": "#!/bin/sh\n",
        "tags": {"Name": "mine", "Team": "R&D = é+"},
    });
    let sent = json!({
        "ImageId": "ami-1", "SubnetId": "subnet-a", "SecurityGroupId.1": "sg-1",
        "SecurityGroupId.2": "sg-2", "IamInstanceProfile.Name": "worker", "KeyName": "ops",
        "UserData": "IyEvYmluL3NoCg==",
    });
    sends(settings, vm_type(), sent, &[("Name", "mine"), ("Team", "R&D = é+")]).await;
}

#[tokio::test]
async fn ssh_access_goes_beside_the_user_data_and_is_the_same_in_a_repeated_launch() {
    use std::io::Read;
    let ssh = || Some(Arc::new(Ssh::new(&"s".repeat(32), "jobs", 22, None).unwrap()));
    let (server, ec2) =
        start(json!({"user_data": "#!/bin/sh\n".to_owned() + &"#".repeat(16_000)})).await;
    let (plain, ec2) = (ec2.launch_settings(), ec2.with_ssh(ssh()).unwrap());
    assert_ne!(plain, ec2.launch_settings());
    for number in [1, 1, 2] {
        launch(&ec2, number).await.unwrap();
    }
    let unpack = |call: &Params| {
        let (gzip, mut text) =
            (aws_smithy_types::base64::decode(&call["UserData"]).unwrap(), String::new());
        flate2::read::GzDecoder::new(&gzip[..]).read_to_string(&mut text).map(|_| text).unwrap()
    };
    let sent: Vec<_> = server.cloud().calls(RUN).iter().map(unpack).collect();
    let keys = |at: usize| sent[at].lines().find(|line| line.contains("ed25519_private")).unwrap();
    assert!(sent[0] == sent[1] && keys(0) != keys(2));
    assert!(
        sent[0].contains("\n\nIyEvYmluL3NoCiMj") && sent[0].contains("user='jobs'"),
        "{}",
        sent[0]
    );

    let noise =
        |n: u32| ring::digest::digest(&ring::digest::SHA256, &n.to_be_bytes()).as_ref().to_vec();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, (0..500u32).flat_map(noise).collect::<Vec<u8>>()).unwrap();
    let refusal = connect(&server.url, json!({"user_data_file": file.path()}))
        .await
        .with_ssh(ssh())
        .err()
        .unwrap();
    assert!(refusal.message.contains("EC2 allows 16384"), "{refusal}");
}

#[tokio::test]
async fn a_template_is_launched_by_id_or_name_and_spot_is_one_time() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, [0x1f, 0x8b, 0xff]).unwrap();
    let arn = "arn:aws:iam::111111111111:instance-profile/worker";
    let settings = json!({
        "image": null, "launch_template": "lt-0a", "launch_template_version": "3",
        "instance_profile": arn, "user_data_file": file.path(),
    });
    let spot = VmType { spot: true, instance_type: Some("c7g.large".into()), ..vm_type() };
    let sent = json!({
        "LaunchTemplate.LaunchTemplateId": "lt-0a", "LaunchTemplate.Version": "3",
        "IamInstanceProfile.Arn": arn, "UserData": "H4v/", "InstanceType": "c7g.large",
        "InstanceMarketOptions.MarketType": "spot",
        "InstanceMarketOptions.SpotOptions.SpotInstanceType": "one-time",
        "InstanceMarketOptions.SpotOptions.InstanceInterruptionBehavior": "terminate",
    });
    sends(settings, spot, sent, NAMED).await;

    let settings = json!({
        "image": null, "launch_template": "lt-workers", "address": "public", "subnets": ["subnet-a"],
    });
    let sent = json!({"LaunchTemplate.LaunchTemplateName": "lt-workers", "SubnetId": "subnet-a"});
    sends(settings, vm_type(), sent, NAMED).await;
}

#[tokio::test]
async fn a_public_address_is_asked_for_on_the_interface() {
    let settings =
        json!({"address": "public", "subnets": ["subnet-a"], "security_groups": ["sg-1"]});
    let sent = json!({
        "ImageId": "ami-1", "NetworkInterface.1.DeviceIndex": "0",
        "NetworkInterface.1.SubnetId": "subnet-a", "NetworkInterface.1.SecurityGroupId.1": "sg-1",
        "NetworkInterface.1.AssociatePublicIpAddress": "true",
        "NetworkInterface.1.DeleteOnTermination": "true",
    });
    sends(settings, vm_type(), sent, NAMED).await;
}

#[tokio::test]
async fn a_replayed_token_names_the_vm_whose_reply_was_lost() {
    let (server, ec2) = start(json!({})).await;
    server.cloud().lagging = true;
    server.cloud().cue(RUN, [Cue::HangUp]);
    assert_eq!(launch(&ec2, 1).await.unwrap_err().kind, Unknown);
    assert_eq!(ec2.list(&ours()).await.unwrap(), []);

    let restarted = connect(&server.url, json!({})).await;
    let instance = launch(&restarted, 1).await.unwrap();
    assert_eq!(instance.provider_id, server.cloud().machines[0].id);
    let changed = connect(&server.url, json!({"image": "ami-2"})).await;
    assert_eq!(launch(&changed, 1).await.unwrap_err().kind, Unknown);

    server.cloud().machines[0].visible = true;
    terminate(&restarted, &instance).await.unwrap();
    assert_eq!(launch(&restarted, 1).await.unwrap().state, InstanceState::Stopping);
    assert_eq!(server.cloud().machines.len(), 1);
}

#[tokio::test]
async fn a_launch_does_not_adopt_another_fleets_vm() {
    let (server, ec2) = start(json!({})).await;
    launch(&ec2, 1).await.unwrap();
    server.cloud().machines[0].tags.insert("fleetfit:fleet".into(), "ff-2".into());
    assert_eq!(launch(&ec2, 1).await.unwrap_err().kind, Unknown);
}

#[tokio::test]
async fn only_a_refusal_promises_no_effect() {
    let (server, ec2) = start(json!({})).await;
    let cases = [
        (error(500, "InsufficientInstanceCapacity"), NoCapacity),
        (error(500, "Server.InsufficientInstanceCapacity"), NoCapacity),
        (error(400, "Unsupported"), NoCapacity),
        (error(400, "VcpuLimitExceeded"), NoCapacity),
        (error(400, "InsufficientFreeAddressesInSubnet"), NoCapacity),
        (error(500, "InsufficientCapacityOnHost"), NoCapacity),
        (error(400, "ReservationCapacityExceeded"), NoCapacity),
        (error(400, "NetworkInterfaceLimitExceeded"), NoCapacity),
        (error(400, "Client.VolumeLimitExceeded"), NoCapacity),
        (error(400, "ServiceQuotaExceeded"), NoCapacity),
        (error(400, "MaxSpotInstanceCountExceeded"), NoCapacity),
        (error(503, "RequestLimitExceeded"), Throttled),
        (error(400, "Client.RequestLimitExceeded"), Throttled),
        (error(400, "RequestThrottled"), Throttled),
        (error(503, "EC2ThrottledException"), Throttled),
        (error(429, "SomethingNew"), Throttled),
        (error(400, "TagLimitExceeded"), Invalid),
        (error(400, "SecurityGroupsPerInterfaceLimitExceeded"), Invalid),
        (error(400, "UnsupportedOperation"), Invalid),
        (error(400, "VPCResourceNotSpecified"), Invalid),
        (error(400, "SomethingNew"), Invalid),
        (error(400, "InvalidAMIID.NotFound"), Invalid),
        (error(403, "UnauthorizedOperation"), Invalid),
        (error(401, "AuthFailure"), Invalid),
        (error(500, "InternalError"), Unknown),
        (error(503, "Unavailable"), Unknown),
        (error(500, "InvalidState"), Unknown),
        (error(400, "IdempotentInstanceTerminated"), Unknown),
        (error(400, "IdempotentParameterMismatch"), Unknown),
        (error(400, "RequestTimeout"), Unknown),
        (error(400, "PriorRequestNotComplete"), Unknown),
        (error(400, "InternalFailure"), Unknown),
        (error(408, "SomethingNew"), Unknown),
        (error(500, "SomethingNew"), Unknown),
        ((403, "<html>Forbidden</html>".into()), Unknown),
        ((200, String::new()), Unknown),
        (success(RUN, "<instancesSet/>"), Unknown),
    ];
    for (sent, (reply, kind)) in (1..).zip(cases) {
        server.cloud().cue(RUN, [Cue::Say(reply.clone())]);
        assert_eq!(launch(&ec2, 1).await.unwrap_err().kind, kind, "{reply:?}");
        assert_eq!(server.cloud().calls(RUN).len(), sent, "retrying is the reconciler's job");
    }
}

#[tokio::test]
async fn an_error_gives_the_cause_and_no_secret() {
    let (server, ec2) = start(json!({"user_data": "password"})).await;
    let said = "Bad cGFzc3dvcmQ= with dummy-token. Encoded authorization failure message: abc";
    server.cloud().cue(RUN, [Cue::Say(error_saying(400, "InvalidParameterValue", said))]);
    assert_eq!(
        launch(&ec2, 1).await.unwrap_err().message,
        "RunInstances failed: InvalidParameterValue: Bad <hidden> with <hidden>."
    );
}

#[tokio::test]
async fn check_dry_runs_each_type_in_each_subnet() {
    let (server, ec2) = start(json!({"subnets": ["subnet-a", "subnet-b"]})).await;
    let types = [vm_type(), VmType { name: "c7g.large".into(), ..vm_type() }].map(Arc::new);
    server.cloud().fail(RUN, 400, "Unsupported");
    server.cloud().fail(RUN, 503, "RequestLimitExceeded");
    ec2.check(&ours(), &types).await.unwrap();
    let mut calls = server.cloud().calls(RUN);
    calls.dedup();
    let tried = calls.iter().map(|call| format!("{} {}", call["InstanceType"], call["SubnetId"]));
    assert_eq!(
        tried.collect::<Vec<_>>(),
        ["m6i.large subnet-a", "m6i.large subnet-b", "c7g.large subnet-a", "c7g.large subnet-b"]
    );

    server.cloud().cue(RUN, [Cue::Behave, Cue::Say(error(403, "UnauthorizedOperation"))]);
    assert_eq!(
        ec2.check(&ours(), &types).await.unwrap_err().message,
        "VM type \"m6i.large\" in subnet-b: RunInstances failed: UnauthorizedOperation: as scripted; \
         add that action to the IAM policy, which the manual's page on ec2 gives"
    );
    server.cloud().cue(RUN, [(); 2].map(|()| Cue::Say(error(400, "Unsupported"))));
    assert_eq!(ec2.check(&ours(), &types).await.unwrap_err().kind, NoCapacity);
    assert!(server.cloud().machines.is_empty());
}

#[tokio::test]
async fn check_cleans_up_after_an_endpoint_that_ignores_dry_run() {
    let (server, ec2) = start(json!({})).await;
    server.cloud().ignores_dry_run = true;
    let error = ec2.check(&ours(), &[Arc::new(vm_type())]).await.unwrap_err();
    assert!(error.message.contains("ignored DryRun"), "{error}");
    assert_eq!(server.cloud().machines[0].state, "terminated");
}
