//! Runs a future on a new thread, with a runtime of its own, so that it neither delays other work nor waits for any.

use std::io;

/// Runs the future that `work` makes on a new thread. The future is made on that thread, so it need not be `Send`.
pub(crate) fn spawn<F: Future<Output = ()>>(
    name: &str,
    work: impl FnOnce() -> F + Send + 'static,
) -> io::Result<()> {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map(|runtime| runtime.block_on(async { work().await }))
    };
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}
