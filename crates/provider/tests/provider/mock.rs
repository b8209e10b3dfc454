//! The mock provider.

use std::time::Duration;

use fleetfit_core::VmType;
use fleetfit_provider::Provider;
use fleetfit_provider::mock::{Mock, MockSettings};

use crate::conformance::{conforms, request, scope};

#[tokio::test]
async fn mock_conforms() {
    for (delay, idempotent) in [(Duration::ZERO, false), (Duration::from_millis(30), true)] {
        let dir = tempfile::tempdir().unwrap();
        let settings = MockSettings {
            start_delay: delay,
            stop_delay: delay,
            idempotent,
            ..Default::default()
        };
        let connect = async || Mock::open(settings.clone(), &dir.path().join("cloud")).unwrap();
        conforms(connect, VmType::new("small", "cpu=1".parse().unwrap())).await;
    }
}

#[tokio::test]
async fn what_a_power_cut_leaves_after_the_last_line_loses_no_vm() {
    let (dir, small) =
        (tempfile::tempdir().unwrap(), VmType::new("small", "cpu=1".parse().unwrap()));
    let path = dir.path().join("cloud");
    for (number, tail) in (1..).zip([&b"\0\0\0"[..], b"\n[9,{\"sco", b"\n\xff\0", b""]) {
        let mock = Mock::open(MockSettings::default(), &path).unwrap();
        let launched =
            mock.launch(&request(&mock, &scope("f", "p"), number, &small)).await.unwrap();
        assert_eq!(
            (launched.provider_id, mock.instances().len() as u64),
            (format!("mock-{number}").into(), number)
        );
        std::fs::write(&path, [&std::fs::read(&path).unwrap(), tail].concat()).unwrap();
    }
}
