//! Calls one member of the cluster at a time, and moves to the next when it fails.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use etcd_client::{Client, ConnectOptions};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::Result;

const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Members {
    /// Each endpoint, with its client while that works.
    all: Vec<(String, Mutex<Option<Client>>)>,
    options: ConnectOptions,
    current: AtomicUsize,
    /// Short enough that a member that hangs leaves time to try the others within one lease.
    first_timeout: Duration,
}

impl Members {
    pub(super) fn new(endpoints: &[String], options: ConnectOptions, lease: Duration) -> Self {
        let all = endpoints.iter().map(|endpoint| (endpoint.clone(), Mutex::new(None))).collect();
        // A member that is cut off from the rest then says so at once, and does not let the call hang.
        Self {
            all,
            options: options.with_require_leader(true),
            current: 0.into(),
            first_timeout: lease / 4,
        }
    }

    /// Repeats a call until it succeeds or the deadline passes, so it must be safe to repeat.
    pub(super) async fn call<T, F>(
        &self,
        deadline: impl Fn() -> Instant,
        call: impl Fn(Client) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let mut limit = self.first_timeout;
        loop {
            let turn = self.current.load(Relaxed);
            let (endpoint, slot) = &self.all[turn % self.all.len()];
            let attempt = async {
                let cached = slot.lock().clone();
                let client = match cached {
                    Some(client) => client,
                    None => {
                        let client =
                            Client::connect([endpoint], Some(self.options.clone())).await?;
                        slot.lock().insert(client).clone()
                    }
                };
                call(client).await
            };
            let cause = match timeout(limit, attempt).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(etcd_client::Error::GRpcStatus(status))) => status.message().into(),
                Ok(Err(cause)) => cause.to_string(),
                Err(_) => {
                    // A cluster that is only slow must get longer, or no call would ever finish.
                    limit += self.first_timeout / 2;
                    "no answer in time".into()
                }
            };
            tracing::debug!(endpoint, cause, "a call to etcd failed");
            // A new client logs in again, which also renews a token that has expired.
            *slot.lock() = None;
            _ = self.current.compare_exchange(turn, turn + 1, Relaxed, Relaxed);
            if Instant::now() >= deadline() {
                return Err(std::io::Error::other(format!("etcd at {endpoint}: {cause}")).into());
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
