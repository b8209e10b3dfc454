//! What all open watches share: their limit, their progress, and a pace that leaves time for other calls.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Code;

use crate::api::ApiError;

/// A watcher that has caught up pauses this long, so that under load a message has many events.
const GATHER: Duration = Duration::from_millis(10);
/// The pause is also at least this long for each watcher that is pausing, so that all of them together get at most
/// 2,000 messages a second.
const GATHER_EACH: Duration = Duration::from_micros(500);
/// How many watchers may build a message at once. A lease renewal then waits behind only these, and not behind every
/// watcher.
const AT_ONCE: usize = 4;
/// The memory that one message for every watcher may take in all. Each watcher's share is clamped to `MESSAGE_BYTES`.
const ALL_MESSAGES_BYTES: usize = 16 << 20;
const MESSAGE_BYTES: (usize, usize) = (8 << 10, 256 << 10);

pub(in crate::api) struct Watchers {
    /// The progress of each open watch.
    open: Mutex<Vec<Weak<AtomicU64>>>,
    most: usize,
    /// How many watches were open when the last one joined.
    count: AtomicUsize,
    /// Each watcher holds a clone of this while it pauses, so the reference count says how many are pausing.
    pausing: Arc<()>,
    turns: Semaphore,
}

impl Watchers {
    pub(in crate::api) fn new(most: u32) -> Arc<Self> {
        let (open, count, pausing) = Default::default();
        Arc::new(Self { open, most: most as usize, count, pausing, turns: Semaphore::new(AT_ONCE) })
    }

    /// Registers a watch, or refuses it at the limit. Returns its progress counter. The watch counts as open until that
    /// is dropped.
    pub(super) fn join(&self, after: u64) -> Result<Arc<AtomicU64>, ApiError> {
        let (mut open, progress) = (self.open.lock(), Arc::new(AtomicU64::new(after)));
        open.retain(|watcher| watcher.strong_count() > 0);
        if open.len() >= self.most {
            let message = format!(
                "the daemon has its limit of {} watchers; close one, or raise limits.max_watchers",
                self.most
            );
            return Err(ApiError::new(Code::ResourceExhausted, "TOO_MANY_WATCHERS", message));
        }
        open.push(Arc::downgrade(&progress));
        self.count.store(open.len(), Relaxed);
        Ok(progress)
    }

    pub(in crate::api) fn count_and_lag(&self, revision: u64) -> (usize, u64) {
        let progress = |watcher: &Weak<AtomicU64>| Some(watcher.upgrade()?.load(Relaxed));
        let sent: Vec<_> = self.open.lock().iter().filter_map(progress).collect();
        (sent.len(), sent.into_iter().min().map_or(0, |slowest| revision.saturating_sub(slowest)))
    }

    /// A message ends with the event that takes it past this size.
    pub(super) fn message_bytes(&self) -> usize {
        let (least, most) = MESSAGE_BYTES;
        (ALL_MESSAGES_BYTES / self.count.load(Relaxed).max(1)).clamp(least, most)
    }

    /// Waits for a watcher's turn to make a message. Turns come in the order that they were asked for.
    pub(super) async fn turn(&self) -> SemaphorePermit<'_> {
        self.turns.acquire().await.expect("it is never closed")
    }

    /// Pauses a watcher that has caught up.
    pub(super) async fn pause(&self) {
        let pausing = self.pausing.clone();
        tokio::time::sleep(GATHER.max(GATHER_EACH * Arc::strong_count(&pausing) as u32)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn many_watchers_share_a_fixed_amount_of_memory_and_of_messages_a_second() {
        let all = Watchers::new(2000);
        let open: Vec<_> = (0..2000).map(|_| all.join(0).ok()).collect();
        assert!(open.iter().all(Option::is_some) && all.join(0).is_err());
        assert!(all.message_bytes() * open.len() <= ALL_MESSAGES_BYTES);

        let began = tokio::time::Instant::now();
        let pause = |all: Arc<Watchers>| async move { all.pause().await };
        tokio::task::JoinSet::from_iter(open.iter().map(|_| pause(all.clone()))).join_all().await;
        assert!(began.elapsed() >= Duration::from_secs(1));
    }
}
