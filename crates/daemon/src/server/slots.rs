//! The limits on a port's connections and on a connection's calls. Both keep room for lease renewals, which must never
//! be shut out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::access::Peer;

/// How long a call waits for one of its connection's slots. Slots held by ordinary calls free up sooner than this, and
/// slots held by calls that wait for a VM to boot take longer. The wait is short because the call meanwhile uses a
/// stream that a renewal may need.
const PATIENCE: Duration = Duration::from_millis(250);
const FEWEST_SPARES: usize = 16;

/// A port's connections, oldest first.
#[derive(Default)]
pub(super) struct Connections {
    within_limit: Mutex<BTreeMap<u64, Arc<Peer>>>,
    /// Connections past the limit, which serve only renewals and health checks. With them, a full port keeps out no
    /// renewal.
    spares: Mutex<BTreeMap<u64, Arc<Peer>>>,
}

impl Connections {
    /// Admits a connection within the limit. At the limit, if `evicts` is set, the oldest anonymous connection is
    /// closed to make room. Returns `None` if there is no room.
    pub(super) fn admit(&self, number: u64, most: u32, evicts: bool) -> Option<Arc<Peer>> {
        let mut open = self.within_limit.lock();
        if open.len() >= most as usize {
            open.extract_if(.., |_, peer| evicts && peer.is_anonymous()).next()?.1.cut.cancel();
        }
        Some(open.entry(number).or_default().clone())
    }

    /// Admits a connection as a spare. If there are too many, the oldest is closed, since a renewal needs one only for
    /// a moment.
    pub(super) fn admit_as_spare(&self, number: u64, most: u32) -> Arc<Peer> {
        let mut spares = self.spares.lock();
        if spares.len() >= (most as usize / 8).max(FEWEST_SPARES) {
            spares.pop_first().inspect(|(_, oldest)| oldest.cut.cancel());
        }
        spares.entry(number).or_default().clone()
    }

    pub(super) fn leave(&self, number: u64) {
        self.within_limit.lock().remove(&number);
        self.spares.lock().remove(&number);
    }
}

/// Limits the ordinary calls on one connection, so that an eighth of its streams are kept for renewals.
///
/// A client cannot open more streams than the connection allows. Without this limit, calls that wait for VMs could keep
/// its renewals from even being sent.
pub(super) struct CallSlots {
    slots: Arc<Semaphore>,
    /// Whether the last call got no slot. The next call is then refused without waiting, which frees its stream sooner.
    jammed: AtomicBool,
}

/// How many calls other than renewals one connection may have open.
pub(super) fn ordinary_calls(max_streams: u32) -> usize {
    (max_streams - max_streams.div_ceil(8)).max(1) as usize
}

impl CallSlots {
    pub(super) fn new(max_streams: u32) -> Self {
        Self { slots: Arc::new(Semaphore::new(ordinary_calls(max_streams))), jammed: false.into() }
    }

    /// Takes a slot for a call. `None` if long-running calls hold them all.
    pub(super) async fn take(&self) -> Option<OwnedSemaphorePermit> {
        let mut slot = self.slots.clone().try_acquire_owned().ok();
        if slot.is_none() && !self.jammed.load(Relaxed) {
            let wait = tokio::time::timeout(PATIENCE, self.slots.clone().acquire_owned());
            slot = Box::pin(wait).await.ok().and_then(Result::ok);
        }
        self.jammed.store(slot.is_none(), Relaxed);
        slot
    }
}
