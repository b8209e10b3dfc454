//! Hetzner and Google against the mocks of `tests/clouds`, where their other tests are.

use std::process::Stdio;

use fleetfit_core::VmType;
use fleetfit_provider::gce::Gce;
use fleetfit_provider::hetzner::Hetzner;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::conformance::conforms;

#[tokio::test]
#[ignore = "needs the Python packages of .ci/requirements.txt"]
async fn hetzner_conforms() {
    let mock = Mock::start("hetzner").await;
    let vm_type = VmType { name: "cx23".into(), ..VmType::default() };
    conforms(async || Hetzner::new(mock.settings(), None).unwrap(), vm_type).await;
    mock.finish().await;
}

#[tokio::test]
#[ignore = "needs the Python packages of .ci/requirements.txt"]
async fn gce_conforms() {
    let mock = Mock::start("gce").await;
    let vm_type = VmType { name: "e2-standard-2".into(), spot: true, ..VmType::default() };
    conforms(async || Gce::new(mock.settings(), None).unwrap(), vm_type).await;
    mock.finish().await;
}

struct Mock {
    process: Child,
    /// With its address on loopback, and a file of dummy credentials.
    settings: String,
}

impl Mock {
    async fn start(cloud: &str) -> Self {
        let mut process = Command::new("python3")
            .args(["-B", "-m", "mocks", cloud])
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/clouds"))
            .envs([("NO_GCE_CHECK", "true"), ("AWS_EC2_METADATA_DISABLED", "true")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next_line().await;
        Self { process, settings: line.unwrap().expect("the mock starts") }
    }

    fn settings<T: DeserializeOwned>(&self) -> T {
        serde_json::from_str(&self.settings).unwrap()
    }

    async fn finish(mut self) {
        assert!(self.process.wait().await.unwrap().success(), "a request broke the API's rules");
    }
}
