//! The provider against moto, a third-party imitation of EC2.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, VmType};
use fleetfit_provider::ec2::Ec2;
use fleetfit_provider::{ErrorKind, Instance, LaunchRequest, Provider, Result, Scope, Sighting};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use super::{SECRET, connect, launch, ours, terminate, vm_type};
use crate::conformance::{conforms, ready};

#[tokio::test]
#[ignore = "needs moto"]
async fn conforms_against_moto() {
    let moto = Moto::start().await;
    let image = moto.ask("DescribeImages", "imageId").await;
    let subnet = moto.ask("DescribeSubnets", "subnetId").await;
    let group = moto.ask("DescribeSecurityGroups", "groupId").await;
    let template = format!(
        "CreateLaunchTemplate&LaunchTemplateName=workers&LaunchTemplateData.ImageId={image}"
    );
    let template = moto.ask(&template, "launchTemplateId").await;

    let private = json!({
        "image": image, "subnets": [subnet], "security_groups": [group], "account": "123456789012",
        "user_data": "#!/bin/sh\n", "tags": {"Team": "R&D"},
    });
    let mut public = private.clone();
    public["address"] = "public".into();
    let templated =
        json!({"image": null, "launch_template": template, "launch_template_version": "1"});
    for (settings, spot) in [(private, false), (public, false), (templated, true)] {
        let connect = async || Forgetful(connect(&moto.url, settings.clone()).await);
        conforms(connect, VmType { spot, ..vm_type() }).await;
    }

    let ec2 = connect(&moto.url, json!({"image": image})).await;
    assert_eq!(ec2.identify(None).await, Ok(Some("123456789012".into())));
    let vm = launch(&ec2, 1).await.unwrap();
    let vms = [ready(&vm.provider_id, true), ready("i-0123456789abcdef0", false)];
    assert_eq!(ec2.notices(&ours(), &vms).await, Ok(vec![]));
    terminate(&ec2, &vm).await.unwrap();
    let found = ec2.find(&ours(), &vm.vm_id, &vm.provider_id).await.unwrap();
    assert!(matches!(&found, Sighting::Gone(why) if why.contains("UserInitiated")), "{found:?}");

    let astray = connect(&moto.url, json!({"image": image, "subnets": ["subnet-0"]})).await;
    let error = launch(&astray, 1).await.unwrap_err();
    assert_eq!(error.kind, ErrorKind::Invalid, "{error}");
}

struct Moto {
    url: String,
    _process: Child,
}

impl Moto {
    async fn start() -> Self {
        let mut process = Command::new("moto_server")
            .args(["--host", "127.0.0.1", "--port", "0"])
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .envs([("AWS_ACCESS_KEY_ID", "DUMMY"), ("AWS_SECRET_ACCESS_KEY", SECRET)])
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .expect("moto_server is on PATH: pip install 'moto[ec2,server]'");
        let mut log = BufReader::new(process.stderr.take().unwrap()).lines();
        let announced = async {
            loop {
                let line = log.next_line().await.unwrap().expect("moto_server stays up");
                if let Some((_, port)) = line.split_once("Running on http://127.0.0.1:") {
                    break format!("http://127.0.0.1:{}", port.trim());
                }
            }
        };
        let url = tokio::time::timeout(Duration::from_secs(120), announced).await.unwrap();
        // It would block on a full pipe.
        tokio::spawn(async move { while let Ok(Some(_)) = log.next_line().await {} });
        Self { url, _process: process }
    }

    /// The first such element of the reply. moto routes by the signature's scope, and checks none.
    async fn ask(&self, action: &str, element: &str) -> String {
        let host = self.url.trim_start_matches("http://");
        let body = format!("Version=2016-11-15&Action={action}");
        let request = format!(
            "POST / HTTP/1.0\r\nhost: {host}\r\ncontent-length: {}\r\n\
             content-type: application/x-www-form-urlencoded\r\n\
             authorization: AWS4-HMAC-SHA256 Credential=DUMMY/20250101/us-east-1/ec2/aws4_request, \
             SignedHeaders=host, Signature=0\r\n\r\n{body}",
            body.len()
        );
        let (mut stream, mut reply) = (TcpStream::connect(host).await.unwrap(), String::new());
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
        let (_, rest) = reply.split_once(&format!("<{element}>")).expect(&reply);
        rest.split('<').next().unwrap().into()
    }
}

/// moto ignores `ClientToken`, so against it the provider cannot claim to be idempotent.
struct Forgetful(Ec2);

#[async_trait::async_trait]
impl Provider for Forgetful {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        self.0.launch(request).await
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        self.0.list(scope).await
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        self.0.terminate(scope, vm_id, provider_id).await
    }

    async fn check(&self, scope: &Scope, vm_types: &[Arc<VmType>]) -> Result<()> {
        self.0.check(scope, vm_types).await
    }

    async fn find(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<Sighting> {
        self.0.find(scope, vm_id, provider_id).await
    }

    async fn can_find(&self) -> bool {
        self.0.can_find().await
    }

    fn zones(&self) -> Vec<Name> {
        self.0.zones()
    }
}
