//! A client, and the thread that does its work.

use std::pin::Pin;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio_util::task::TaskTracker;
use tonic::Code;

use crate::calls::Calls;
use crate::shared::Shared;
use crate::{Error, Options, v1};

/// How long dropping the last handle of a client waits for releases, so that a program which simply ends leaks no job.
const LINGER: Duration = Duration::from_secs(10);

/// Places and holds jobs, submits tasks and claims game servers. Make one and clone it: the clones share connections,
/// and their concurrent calls are batched.
///
/// Dropping the last clone and the last job blocks until the jobs' releases are answered, for at most ten seconds. To
/// avoid blocking, await [`Job::release`](crate::Job::release).
#[derive(Clone)]
pub struct Client(Arc<Worker>);

struct Worker {
    shared: Arc<Shared>,
    /// Sends futures to the client's thread. Spawning them from outside that thread would cost a system call each,
    /// whereas the channel costs one for all that arrive together. `Drop` takes this field and the next.
    tasks: Option<mpsc::UnboundedSender<Task>>,
    thread: Option<JoinHandle<()>>,
}

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

impl Client {
    /// Creates a client for a daemon's address, or for the addresses of replicas with commas between. The token and the
    /// certificates come from the environment, as for [`Options::from_env`].
    pub fn new(endpoints: &str) -> Result<Self, Error> {
        Self::with(Options { endpoints: crate::options::split(endpoints), ..Options::from_env() })
    }

    /// Creates a client with these options. It checks them, but connects only when it first needs the daemon.
    pub fn with(options: Options) -> Result<Self, Error> {
        options.authorization()?;
        options.targets()?;
        let cannot_start = |cause| {
            Error::new(Code::Internal, format!("cannot start the client's thread: {cause}"))
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(cannot_start)?;
        let (calls, calling) = Calls::new(&options);
        let shared = Arc::new(Shared::new(calls, &options));
        let (tasks, mut new_tasks) = mpsc::unbounded_channel();
        let mut worker = Worker { shared: shared.clone(), tasks: Some(tasks), thread: None };
        let work = async move {
            let run_tasks = async {
                let running = TaskTracker::new();
                while let Some(task) = new_tasks.recv().await {
                    running.spawn(task);
                }
                running.close();
                _ = tokio::time::timeout(LINGER, running.wait()).await;
            };
            tokio::select! {
                () = calling => {}
                () = shared.tracker.run(&options) => {}
                () = run_tasks => {}
            }
        };
        let thread = std::thread::Builder::new().name("fleetfit-client".into()).spawn(move || {
            runtime.block_on(work);
            runtime.shutdown_background();
        });
        worker.thread = Some(thread.map_err(cannot_start)?);
        Ok(Self(Arc::new(worker)))
    }

    /// The options that the client was made with, from which you can open your own connection to the same daemon.
    pub fn options(&self) -> Options {
        self.0.shared.options.clone()
    }

    /// Asks the daemon to sign an SSH public key for the VM of a running job. The call is not retried.
    pub async fn grant_login(
        &self,
        job_id: &str,
        public_key: &str,
    ) -> Result<v1::GrantLoginResponse, Error> {
        let request =
            v1::GrantLoginRequest { job_id: job_id.into(), public_key: public_key.into() };
        let shared = self.0.shared.clone();
        self.run(async move { shared.calls.grant_login(request).await })
            .await?
            .map_err(|miss| miss.error)
    }

    /// Runs `work` on the client's thread and returns its result. Dropping the returned future cancels the work.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Error> {
        let (mut caller, reply) = oneshot::channel();
        self.spawn(async move {
            tokio::select! {
                done = work => drop(caller.send(done)),
                () = caller.closed() => {}
            }
        });
        reply.await.map_err(|cause| Error::new(Code::Internal, cause))
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// Runs `task` on the client's thread, without waiting for it.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.tasks.as_ref().map(|tasks| tasks.send(Box::pin(task)));
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.tasks = None;
        self.thread.take().map(JoinHandle::join);
    }
}
