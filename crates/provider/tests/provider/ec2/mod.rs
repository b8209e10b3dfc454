//! The ec2 provider. Every test has dummy credentials and an endpoint on loopback.

mod cloud;
mod credentials;
mod find;
mod launch;
mod listing;
mod moto;
mod notices;
mod permissions;
mod server;
mod settings;
mod status;
mod terminate;

use aws_credential_types::Credentials;
use fleetfit_core::VmType;
use fleetfit_provider::ec2::{Ec2, Ec2Settings};
use fleetfit_provider::{Instance, Provider, Result, Scope};
use serde_json::{Value, json};

use crate::conformance::{conforms, request, scope};
use server::Server;

/// The secret of every dummy key.
const SECRET: &str = "dummy-secret";

#[tokio::test]
async fn conforms_against_the_scripted_server() {
    let server = Server::start().await;
    server.cloud().page_size = 1;
    let subnets = json!({"subnets": ["subnet-a", "subnet-b"]});
    conforms(async || connect(&server.url, subnets.clone()).await, vm_type()).await;
}

/// The least settings, with `changes` on top.
fn settings(url: &str, changes: Value) -> Ec2Settings {
    let mut all = json!({"region": "us-east-1", "endpoint": url, "image": "ami-1"});
    all.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    serde_json::from_value(all).unwrap()
}

fn dummy() -> Credentials {
    Credentials::new("DUMMY", SECRET, Some("dummy-token".into()), None, "test")
}

async fn connect(url: &str, changes: Value) -> Ec2 {
    Ec2::with_credentials(settings(url, changes), dummy()).await.unwrap()
}

async fn start(changes: Value) -> (Server, Ec2) {
    let server = Server::start().await;
    let ec2 = connect(&server.url, changes).await;
    (server, ec2)
}

fn vm_type() -> VmType {
    VmType { name: "m6i.large".into(), ..VmType::default() }
}

fn ours() -> Scope {
    scope("ff-1", "a")
}

async fn launch(ec2: &Ec2, number: u64) -> Result<Instance> {
    ec2.launch(&request(ec2, &ours(), number, &vm_type())).await
}

async fn terminate(ec2: &Ec2, instance: &Instance) -> Result<()> {
    ec2.terminate(&ours(), &instance.vm_id, &instance.provider_id).await
}

/// Moves the monotonic clock on. It must not stay paused, or time-outs would beat real sockets.
async fn skip_seconds(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(std::time::Duration::from_secs(seconds)).await;
    tokio::time::resume();
}
