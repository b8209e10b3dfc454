//! Lists the provider's instances.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::reconciler::Shared;
use crate::reconciler::listing::Listing;

/// The pause between listings is at least this for each VM, which bounds their share of the CPU.
const PAUSE_PER_VM: Duration = Duration::from_micros(100);

pub(crate) async fn follow(shared: &Shared) {
    let (Shared { calls, report, .. }, mut failures) = (shared, 0);
    for number in 1.. {
        let began = Instant::now();
        let (instances, error) = match calls.list().await {
            Ok(instances) => (instances, None),
            Err(error) => (Vec::new(), Some(error)),
        };
        failures = if error.is_some() { failures + 1 } else { 0 };
        let blind = error.is_some() && !calls.can_find().await;
        report.listed(error.as_ref());
        report.warn_of_credentials(calls.provider.expiry().map(|it| it.to_string()));
        report.gate.set_blind(error.as_ref().filter(|_| blind));
        let pause = match blind {
            true => calls.pause_after(failures),
            false => calls.tuning.poll_interval.max(PAUSE_PER_VM * instances.len() as u32),
        };
        let listing = Listing::new(number, began, error.is_none(), instances).await;
        shared.listings.publish(listing);
        sleep(pause.max(calls.provider.pause_between_listings())).await;
    }
}
