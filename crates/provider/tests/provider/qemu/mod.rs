//! The qemu provider, with real guests. FLEETFIT_TEST_GUEST names the output of build-guest.sh.

mod guest;
mod host;
mod recovery;
mod settings;

use crate::conformance::conforms;
use host::{Host, tiny};

#[tokio::test]
#[ignore = "needs QEMU"]
async fn qemu_conforms() {
    let host = Host::new();
    conforms(async || host.connect(), tiny()).await;
    host.assert_clean();
}
