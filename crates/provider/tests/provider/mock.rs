//! The mock provider.

use std::time::Duration;

use fleetfit_core::VmType;
use fleetfit_provider::mock::{Mock, MockSettings};

use crate::conformance::conforms;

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
