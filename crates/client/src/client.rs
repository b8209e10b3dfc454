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

/// How long the last drop waits for releases, so that a program which simply ends leaks nothing.
const LINGER: Duration = Duration::from_secs(10);

/// Places and holds jobs. Make one and clone it: the clones share connections, and their calls are
/// gathered.
///
/// Dropping the last of a client and its jobs blocks until their releases are answered, for at most
/// ten seconds. To avoid that, await [`Job::release`](crate::Job::release).
#[derive(Clone)]
pub struct Client(Arc<Worker>);

struct Worker {
    shared: Arc<Shared>,
    /// Both are taken when it is dropped. Spawning from outside the thread would take a system call for
    /// each task, where this takes one for all that come together.
    tasks: Option<mpsc::UnboundedSender<Task>>,
    thread: Option<JoinHandle<()>>,
}

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

impl Client {
    /// For an address, or the addresses of replicas with commas between. The token and the
    /// certificates come from the environment, as for [`Options::from_env`].
    pub fn new(endpoints: &str) -> Result<Self, Error> {
        Self::with(Options { endpoints: crate::options::split(endpoints), ..Options::from_env() })
    }

    /// Checks the options. The first job makes the first call.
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

    /// What it was made with, for a connection of your own to the same daemon.
    pub fn options(&self) -> Options {
        self.0.shared.options.clone()
    }

    /// Has an SSH key certified for the VM of a running job. It tries once.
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

    /// Runs it on the client's thread, for as long as the result is awaited.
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

    /// Runs it on the client's thread.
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
