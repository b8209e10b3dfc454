//! Calls one member of the cluster at a time, and moves to the next when it fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use etcd_client::{Client, ConnectOptions};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{Error, Result};

const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Members {
    /// Each endpoint, with its client while that works.
    all: Vec<(String, Mutex<Option<Client>>)>,
    options: Arc<Mutex<ConnectOptions>>,
    current: AtomicUsize,
    /// Short enough that a member that hangs leaves time to try the others within one lease.
    first_timeout: Duration,
}

impl Members {
    pub(super) fn new(endpoints: &[String], options: ConnectOptions, lease: Duration) -> Self {
        let all = endpoints.iter().map(|endpoint| (endpoint.clone(), Mutex::new(None))).collect();
        Self { all, options: Arc::new(options.into()), current: 0.into(), first_timeout: lease / 4 }
    }

    /// The same members, with connections of their own. New options apply to it once it has to connect again.
    pub(super) fn apart(&self) -> Self {
        let all =
            self.all.iter().map(|(endpoint, _)| (endpoint.clone(), Mutex::new(None))).collect();
        let (options, current) = (self.options.clone(), self.current.load(Relaxed).into());
        Self { all, options, current, first_timeout: self.first_timeout }
    }

    /// Calls that are under way finish as they began.
    pub(super) fn set_options(&self, options: ConnectOptions) {
        *self.options.lock() = options;
        self.all.iter().for_each(|(_, client)| *client.lock() = None);
    }

    /// Repeats a call until it succeeds, is refused for good, or the deadline passes, so it must be
    /// safe to repeat.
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
                        // A member that is cut off from the rest then says so at once.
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

/// `None` unless every member would give the same answer until someone acts. etcd uses one status code
/// for errors of both kinds, so its own client goes by their messages too.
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
