//! A shared value that tasks can wait on.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Like tokio's `watch` channel, but waiters wake in the order they came. `watch` shuffles them,
/// which would stop a seeded simulation from replaying.
#[derive(Debug, Default)]
pub(crate) struct Latest<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Latest<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    /// Runs `look` on the value. This wakes nobody, so use it only to read, or for changes that no waiter cares about.
    pub(crate) fn with<R>(&self, look: impl FnOnce(&mut T) -> R) -> R {
        look(&mut self.value.lock())
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut T)) {
        self.with(change);
        self.changed.notify_waiters();
    }

    /// Waits until `pick` returns something. It is safe to cancel.
    pub(crate) async fn wait_for<R>(&self, mut pick: impl FnMut(&mut T) -> Option<R>) -> R {
        loop {
            let changed = self.changed.notified();
            if let Some(picked) = self.with(&mut pick) {
                return picked;
            }
            changed.await;
        }
    }
}
