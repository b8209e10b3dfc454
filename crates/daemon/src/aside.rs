//! Moves large work off the thread that serves the network. Small work runs in place, since the hand-over would cost
//! more than it saves.

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio_util::sync::CancellationToken;

/// Whether work may move to another thread. On a single-threaded runtime it never does, so that a seeded simulation
/// replays exactly.
fn has_threads() -> bool {
    Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread
}

pub(crate) async fn compute<T: Send + 'static>(
    is_large: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if !is_large || !has_threads() {
        return work();
    }
    match tokio::task::spawn_blocking(work).await.map_err(|cause| cause.try_into_panic()) {
        Ok(done) => done,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this future.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Runs a future, on another thread if `is_large`. Either way, dropping the returned future cancels the work.
pub(crate) async fn run<T: Send + 'static>(
    is_large: bool,
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    if !is_large || !has_threads() {
        return work.await;
    }
    let (runtime, dropped) = (Handle::current(), CancellationToken::new());
    let _guard = dropped.clone().drop_guard();
    let done = compute(true, move || runtime.block_on(dropped.run_until_cancelled(work))).await;
    done.expect("the guard is still held")
}
