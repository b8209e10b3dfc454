//! Hetzner and Google against the mocks of `tests/clouds`, where their other tests are.

use std::process::Stdio;

use fleetfit_core::VmType;
use fleetfit_provider::Provider;
use fleetfit_provider::gce::Gce;
use fleetfit_provider::hetzner::Hetzner;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::conformance::{conforms, lists, ready, request, scope};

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

/// The mocks' private addresses begin with 198.19, and their public ones with 198.18.
#[tokio::test]
#[ignore = "needs the Python packages of .ci/requirements.txt"]
async fn a_vm_that_is_reached_privately_has_a_public_address_only_if_the_settings_give_it_one() {
    for (cloud, name, is_public) in [
        ("hetzner", "cx23", true),
        ("hetzner", "cx23", false),
        ("gce", "e2-standard-2", true),
        ("gce", "e2-standard-2", false),
    ] {
        let mut mock = Mock::start(cloud).await;
        (mock.settings["address"], mock.settings["public_ipv4"]) =
            ("private".into(), is_public.into());
        let provider: Box<dyn Provider> = if cloud == "gce" {
            Box::new(Gce::new(mock.settings(), None).unwrap())
        } else {
            mock.settings["networks"] = ["backend"].into();
            Box::new(Hetzner::new(mock.settings(), None).unwrap())
        };
        let (ours, vm_type) =
            (scope("ff-1", "a"), VmType { name: name.into(), ..VmType::default() });
        let launched = provider.launch(&request(&*provider, &ours, 1, &vm_type)).await.unwrap();
        let private = lists(&*provider, &ours, &[&launched]).await.remove(0).address;
        let public = provider.public_address(&ours, &ready(&launched.provider_id, false)).await;
        assert!(private.starts_with("198.19."), "{private}");
        assert_eq!(
            public.unwrap(),
            is_public.then(|| private.replace("198.19.", "198.18.").into())
        );
        mock.finish().await;
    }
}

struct Mock {
    process: Child,
    /// With its address on loopback, and a file of dummy credentials.
    settings: serde_json::Value,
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
        Self { process, settings: line.unwrap().expect("the mock starts").parse().unwrap() }
    }

    fn settings<T: DeserializeOwned>(&self) -> T {
        serde_json::from_value(self.settings.clone()).unwrap()
    }

    async fn finish(mut self) {
        assert!(self.process.wait().await.unwrap().success(), "a request broke the API's rules");
    }
}
