//! The builder that describes a job, and places it.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::limits;
use fleetfit_proto::current::operation::Request;
use fleetfit_proto::{current, full, message};

use crate::api::recode;
use crate::calls::encode;
use crate::entry::Entry;
use crate::gather::MAX_ITEM_BYTES;
use crate::keeper::Keeper;
use crate::moving::{OnMove, boxed};
use crate::{Client, Error, Job, Move};

/// A request to place a job. Awaiting it places the job, and waits until the job runs. Dropping that future releases
/// the job.
#[must_use = "nothing is placed until it is awaited"]
pub struct JobRequest {
    client: Client,
    request: current::PlaceRequest,
    timeout: Option<Duration>,
    on_move: Option<OnMove>,
}

impl Client {
    /// Begins a request for a job with an id of your choice. Say what the job needs, and await the request.
    pub fn job(&self, id: impl Into<String>) -> JobRequest {
        self.job_from_current(message!(current::PlaceRequest { job_id: id.into() }))
    }

    /// Begins a request from a complete message. The client overwrites its `request_id` and `wait_ready`.
    pub fn job_from(&self, request: full::PlaceRequest) -> JobRequest {
        self.job_from_current(recode(&request))
    }

    /// As [`Client::job_from`], with a request that has the newer fields.
    pub fn job_from_current(&self, mut request: current::PlaceRequest) -> JobRequest {
        request.wait_ready = false;
        JobRequest { client: self.clone(), request, timeout: None, on_move: None }
    }
}

impl JobRequest {
    /// Asks for an amount of a resource. An amount is a number, or text such as `500m`, `4Gi` or `4GB`.
    pub fn resource(mut self, name: impl Into<String>, amount: impl ToString) -> Self {
        let (name, amount) = (name.into(), amount.to_string());
        if let Some(warning) = fleetfit_core::unit_warning(&name, &amount) {
            tracing::warn!("{warning}");
        }
        self.request.resources.insert(name, amount);
        self
    }

    pub fn cpu(self, amount: impl ToString) -> Self {
        self.resource("cpu", amount)
    }

    pub fn memory(self, amount: impl ToString) -> Self {
        self.resource("memory", amount)
    }

    pub fn gpu(self, amount: impl ToString) -> Self {
        self.resource("gpu", amount)
    }

    pub fn pool(mut self, pool: impl Into<String>) -> Self {
        self.request.pool = pool.into();
        self
    }

    /// Sets several pools to try, in place of one. The job goes to the first that takes it.
    pub fn pools(mut self, pools: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.request.pools = pools.into_iter().map(Into::into).collect();
        self
    }

    /// Asks for a port, such as `game/udp`. [`Job::ports`] then has its number under the name `game`.
    pub fn port(mut self, port: impl Into<String>) -> Self {
        self.request.ports.push(port.into());
        self
    }

    /// Has the job refused, with the reason `NO_READY_ROOM`, unless a ready VM has room for it. The pool then opens
    /// room for the job, so try again with the same id.
    pub fn ready_only(mut self) -> Self {
        self.request.ready_only = true;
        self
    }

    /// Gives the job a lease, which the client renews. If this process dies, the daemon releases the job after this
    /// long. Without a lease, the job would stay until someone released it.
    pub fn lease(mut self, term: Duration) -> Self {
        self.request.lease = term.min(2 * limits::DURATION).try_into().ok();
        self
    }

    /// How long the job is likely to run. Only a hint.
    pub fn expected_duration(mut self, duration: Duration) -> Self {
        self.request.expected_duration = duration.min(limits::DURATION).try_into().ok();
        self
    }

    pub fn label(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.request.labels.insert(key.into(), value.into());
        self
    }

    /// Adds a label that the VM's type must have.
    pub fn selector(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.request.selector.insert(key.into(), value.into());
        self
    }

    /// Puts the job in a group that is spread over VMs. A VM takes at most `max_per_vm` jobs of the group.
    pub fn group(mut self, name: impl Into<String>, max_per_vm: u32) -> Self {
        self.request.group = Some(message!(current::JobGroup { name: name.into(), max_per_vm }));
        self
    }

    /// If the pool is at its limits, has the job wait in the pool's queue instead of being refused.
    pub fn queue(mut self) -> Self {
        self.request.queue = true;
        self
    }

    /// Sets the job's priority, and implies [`JobRequest::queue`]. A job with a higher number leaves the queue sooner.
    /// The default is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.request.priority = priority;
        self.queue()
    }

    /// Lets the daemon ask for the job to move, so that its VM can close. `on_move` then runs on a thread and a tokio
    /// runtime of its own.
    pub fn movable<F>(mut self, on_move: impl Fn(Move) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + 'static,
    {
        self.on_move = Some(boxed(on_move));
        self
    }

    /// If a job with this id and these needs is live, takes it over from whichever program holds it. That
    /// program is told that it has lost the job, and can no longer release it. If this request fails or
    /// is dropped, a job that it took over is detached, and not released.
    pub fn adopt(mut self) -> Self {
        self.request.adopt = true;
        self
    }

    /// Gives up, and releases the job, if it is not running after this long.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Hands the job to the client's thread.
    fn start(self) -> Result<Job, Error> {
        let Self { client, mut request, timeout, on_move } = self;
        let shared = client.shared().clone();
        request.movable = on_move.is_some();
        request.request_id = new_id();
        request.labels.extend(shared.tracker.labels.iter().map(|(k, v)| (k.clone(), v.clone())));
        let entry = Arc::new(Entry::new(&request.job_id, &request.request_id, request.adopt));
        let lease = request.lease.and_then(|lease| lease.try_into().ok());
        let operation = encode(Request::Place(request));
        if operation.len() > MAX_ITEM_BYTES {
            return Err(Error::invalid("the job's id, resources and labels are over 1 MiB"));
        }
        client.spawn(
            Keeper { shared, entry: entry.clone(), operation, lease, timeout, on_move }.run(),
        );
        Ok(Job::new(client, entry))
    }
}

/// A random id, for a request or a client.
pub(crate) fn new_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}

impl IntoFuture for JobRequest {
    type Output = Result<Job, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.start()?.running().await })
    }
}
