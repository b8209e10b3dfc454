//! What to run as a task, and the files that go with it.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::limits;
use fleetfit_files::{Checkpoint, Selection, Upload};
use fleetfit_proto::{current, message};
use tonic::Code;

use super::Task;
use super::calls::Repeat;
use crate::request::new_id;
use crate::{Api, Client, Error};

const PIECE_BYTES: u64 = 256 << 10;

/// A request to submit a task. Awaiting it returns once the daemon has stored the task and its inputs, and does not
/// wait for the task to end.
#[must_use = "nothing is submitted until it is awaited"]
pub struct TaskRequest {
    client: Client,
    spec: current::TaskSpec,
    files: Selection,
}

impl Client {
    /// Begins a task with its program and arguments. Say what the task needs, and await the request.
    ///
    /// ```no_run
    /// # async fn sweep(client: fleetfit_client::Client) -> Result<(), fleetfit_client::Error> {
    /// let request = client.submit(["python3", "model.py"]).name("sweep").array("0-999");
    /// let sweep = request.cpu(2).memory("4Gi").copy("model.py").fetch("out").await?;
    /// println!("{:?}", sweep.wait().await?.counts);
    /// sweep.fetch("results").await?;
    /// # Ok(()) }
    /// ```
    pub fn submit(&self, command: impl IntoIterator<Item = impl Into<String>>) -> TaskRequest {
        self.submit_from(Default::default()).then(command)
    }

    /// Begins a task from a complete spec, which can set options that the builder has no method for.
    pub fn submit_from(&self, spec: current::TaskSpec) -> TaskRequest {
        TaskRequest { client: self.clone(), spec, files: Selection::default() }
    }
}

impl TaskRequest {
    /// Adds a step, which runs in the same directory if those before it have succeeded.
    pub fn then(mut self, command: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.spec.steps.push(message!(current::TaskStep {
            command: command.into_iter().map(Into::into).collect()
        }));
        self
    }

    /// Sets an environment variable for the step that was added last.
    pub fn env(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.spec.steps.last_mut().map(|step| step.env.insert(name.into(), value.into()));
        self
    }

    /// Sets a container image for the step that was added last.
    pub fn image(mut self, image: impl Into<String>) -> Self {
        if let Some(step) = self.spec.steps.last_mut() {
            step.image = image.into();
        }
        self
    }

    /// Sets an environment variable for every step, which the daemon stores encrypted and never shows.
    pub fn secret(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.spec.secrets.insert(name.into(), value.into());
        self
    }

    /// Sets the task's id, or the array's name. Submitting the same request again under this name returns the first
    /// task.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.spec.name = name.into();
        self
    }

    /// Makes a task for each index, such as `0-999` or `1,5,10-90:10`.
    pub fn array(mut self, indices: impl Into<String>) -> Self {
        self.spec.array = indices.into();
        self
    }

    pub fn max_parallel(mut self, tasks: u32) -> Self {
        self.spec.max_parallel = tasks;
        self
    }

    /// Asks for an amount of a resource. An amount is a number, or text such as `500m`, `4Gi` or `4GB`.
    pub fn resource(mut self, name: impl Into<String>, amount: impl ToString) -> Self {
        self.spec.resources.insert(name.into(), amount.to_string());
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
        self.spec.pool = pool.into();
        self
    }

    pub fn label(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.spec.labels.insert(key.into(), value.into());
        self
    }

    /// Sets how many more attempts to make after a VM was lost, taken back or at fault. The default is 2.
    pub fn retries(mut self, attempts: u32) -> Self {
        self.spec.retries = Some(attempts);
        self
    }

    /// Sets how many more attempts to make after the command itself failed. The default is 0.
    pub fn retry_failed(mut self, attempts: u32) -> Self {
        self.spec.retry_failed = attempts;
        self
    }

    /// Gives the task all that it asks for, even in a pool that sizes tasks by what earlier ones used.
    pub fn exact_size(mut self) -> Self {
        self.spec.exact_size = true;
        self
    }

    /// Stops an attempt once it has run this long.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.spec.timeout = timeout.min(limits::DURATION).try_into().ok();
        self
    }

    /// Copies a file or a folder into the task's directory. The fleet's own secrets are left out of any folder.
    pub fn copy(mut self, path: impl Into<PathBuf>) -> Self {
        self.files.copy.push(path.into());
        self
    }

    /// Leaves something out of copied folders, such as `.git` or `*.log`.
    pub fn exclude(mut self, pattern: impl Into<String>) -> Self {
        self.files.exclude.push(pattern.into());
        self
    }

    /// Asks for a port, such as `web/tcp`, whose number the command finds in `FLEETFIT_PORT_WEB`.
    pub fn port(mut self, port: impl Into<String>) -> Self {
        self.spec.ports.push(port.into());
        self
    }

    /// Keeps a file or a folder of the task's directory, for [`Task::fetch`].
    pub fn fetch(mut self, path: impl Into<String>) -> Self {
        self.spec.fetch.push(path.into());
        self
    }

    async fn send(self) -> Result<Task, Error> {
        let Self { client, mut spec, files } = self;
        if spec.name.is_empty() && spec.request_id.is_empty() {
            spec.request_id = new_id();
        }
        let upload =
            if files.copy.is_empty() { None } else { Some(Arc::new(pack(&client, files).await?)) };
        let mut notes = upload.iter().flat_map(|upload| upload.notes.clone()).collect::<Vec<_>>();
        let first = message!(current::SubmitTaskRequest {
            spec: Some(spec),
            inputs_size: upload.as_ref().map_or(0, |upload| upload.size),
            inputs_fingerprint: upload
                .as_ref()
                .map(|upload| upload.fingerprint())
                .unwrap_or_default(),
        });
        let submit = async |mut api: Api, (first, upload)| {
            api.tasks
                .submit_task(tokio_stream::iter(std::iter::once(first).chain(pieces(upload))))
                .await
        };
        let reply = client.call_about_tasks(Repeat::IsSafe, (first, upload), submit).await?;
        notes
            .extend(reply.repeat.then(|| "this was submitted before, so nothing was added".into()));
        Ok(Task { client, id: reply.task_id, notes })
    }
}

async fn pack(client: &Client, mut files: Selection) -> Result<Upload, Error> {
    let list = async |mut api: Api, request| api.placement.list_private_paths(request).await;
    let daemons = client
        .call_about_tasks(Repeat::IsSafe, current::ListPrivatePathsRequest::default(), list)
        .await?;
    let own = client.options();
    files.private_paths = daemons
        .paths
        .into_iter()
        .map(Into::into)
        .chain(own.token_file)
        .chain(own.key_file)
        .collect();
    files.token = own.token;
    let packed = client.run(async {
        tokio::task::spawn_blocking(move || Upload::pack(&files, &Checkpoint::default())).await
    });
    packed.await?.map_err(|panic| Error::new(Code::Internal, panic))?.map_err(Error::invalid)
}

/// Splits the archive into messages. If the archive cannot be read, the messages end early, and the daemon refuses the
/// short upload.
fn pieces(
    upload: Option<Arc<Upload>>,
) -> impl Iterator<Item = current::SubmitTaskRequest> + Send + 'static {
    let size = upload.as_ref().map_or(0, |upload| upload.size);
    (0..size).step_by(PIECE_BYTES as usize).map_while(move |offset| {
        let mut inputs = vec![0; PIECE_BYTES.min(size - offset) as usize];
        upload.as_ref()?.archive.read_exact_at(&mut inputs, offset).ok()?;
        Some(message!(current::SubmitTaskRequest { inputs }))
    })
}

impl IntoFuture for TaskRequest {
    type Output = Result<Task, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}
