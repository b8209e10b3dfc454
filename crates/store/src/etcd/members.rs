//! Calls one member of the etcd cluster at a time, and moves to the next member when a call fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use etcd_client::{Client, ConnectOptions};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{Error, Result};

const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Members {
    /// Each endpoint, and its cached client. A client is dropped when one of its calls fails.
    all: Vec<(String, Mutex<Option<Client>>)>,
    options: Arc<Mutex<ConnectOptions>>,
    current: AtomicUsize,
    /// The timeout for a call's first try. It is short, so that if a member hangs, the others can still be tried within
    /// one lease.
    first_timeout: Duration,
}

impl Members {
    pub(super) fn new(endpoints: &[String], options: ConnectOptions, lease: Duration) -> Self {
        let all = endpoints.iter().map(|endpoint| (endpoint.clone(), Mutex::new(None))).collect();
        Self { all, options: Arc::new(options.into()), current: 0.into(), first_timeout: lease / 4 }
    }

    /// Returns a copy that has its own connections to the same members. New options reach the copy only when it next
    /// has to connect.
    pub(super) fn apart(&self) -> Self {
        let all =
            self.all.iter().map(|(endpoint, _)| (endpoint.clone(), Mutex::new(None))).collect();
        let (options, current) = (self.options.clone(), self.current.load(Relaxed).into());
        Self { all, options, current, first_timeout: self.first_timeout }
    }

    /// Uses these options for later calls. Calls that are under way keep their old connections.
    pub(super) fn set_options(&self, options: ConnectOptions) {
        *self.options.lock() = options;
        self.all.iter().for_each(|(_, client)| *client.lock() = None);
    }

    /// Repeats a call until it succeeds, etcd refuses it permanently, or the deadline passes. The call must therefore
    /// be safe to repeat.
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
                        // With `require_leader`, a member that is cut off from the rest fails at once instead of
                        // hanging.
                        let options = self.options.lock().clone().with_require_leader(true);
                        let client = Client::connect([endpoint], Some(options)).await?;
                        slot.lock().insert(client).clone()
                    }
                };
                call(client).await
            };
            let cause = match timeout(limit, attempt).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(etcd_client::Error::GRpcStatus(status))) => match remedy(status.message()) {
                    Some(remedy) => {
                        return Err(Error::Refused(format!("{}; {remedy}", status.message())));
                    }
                    None => status.message().into(),
                },
                Ok(Err(cause)) => cause.to_string(),
                Err(_) => {
                    // Each timeout lengthens the next. Otherwise no call to a slow cluster would ever finish.
                    limit += self.first_timeout / 2;
                    "no answer in time".into()
                }
            };
            tracing::debug!(endpoint, cause, "a call to etcd failed");
            // Drop the client. A new one logs in again, which also replaces an expired token.
            *slot.lock() = None;
            _ = self.current.compare_exchange(turn, turn + 1, Relaxed, Relaxed);
            if Instant::now() >= deadline() {
                return Err(std::io::Error::other(format!("etcd at {endpoint}: {cause}")).into());
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// What an operator must do about an error that retrying cannot cure. `None` if another try or member may succeed.
///
/// etcd uses the same status code for both kinds of error, so this goes by the message, as etcd's own client does.
fn remedy(message: &str) -> Option<&'static str> {
    Some(match message.strip_prefix("etcdserver: ")? {
        "mvcc: database space exceeded" => {
            "etcd is at its space quota, so compact and defragment it or raise the quota, and then run `etcdctl alarm disarm`"
        }
        "request is too large" => "raise etcd's --max-request-bytes to at least its default",
        "permission denied" => "give etcd's user the right to read and write the prefix",
        "authentication failed, invalid user ID or password" => {
            "correct store.user or the password, and send SIGHUP"
        }
        "corrupt cluster" => "repair etcd, and run `etcdctl alarm disarm`",
        _ => return None,
    })
}
