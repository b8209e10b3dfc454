//! Passes on what the provider announces about ready VMs.

use std::collections::BTreeMap;

use crate::Unavailable;
use crate::reconciler::Shared;

/// Asks for notices once after each listing, and so slows down with the listings as the pool grows.
pub(crate) async fn follow(shared: &Shared) -> Result<(), Unavailable> {
    let mut listed = 0;
    loop {
        listed = shared.listings.after(listed).await.number;
        let vms: Vec<_> = shared.ready.lock().values().cloned().collect();
        // A failure is logged and counted, and the next listing brings another try.
        let notices = if vms.is_empty() {
            Vec::new()
        } else {
            shared.calls.notices(&vms).await.unwrap_or_default()
        };
        if notices.is_empty() {
            continue;
        }
        let by_id: BTreeMap<_, _> = vms.iter().map(|vm| (vm.provider_id(), vm)).collect();
        for notice in notices {
            let vm = by_id.get(&Some(&notice.provider_id)).filter(|vm| vm.is_news(notice.deadline));
            let Some(id) = vm.map(|vm| vm.id) else { continue };
            tracing::warn!(vm = %id, reason = %notice.reason, "the provider has given notice about a VM");
            let drain = shared.engine.run(move |turn| {
                turn.fleet.vm_unfit(id, &notice.reason, notice.deadline, turn.now)
            });
            drain.await?;
        }
    }
}
