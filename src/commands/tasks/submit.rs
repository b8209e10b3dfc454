use std::ffi::OsString;

use clap::builder::{OsStringValueParser, TypedValueParser};
use fleetfit_proto::{current, message};
use serde_json::json;

use crate::client::Connection;
use crate::client::needs::Needs;
use crate::client::work::{Work, variable};
use crate::exit::Failure;
use crate::output::{Output, json_line, notice, say};

#[derive(clap::Args)]
#[command(after_help = "\
The daemon finds the task a VM, runs it, tries again if the VM is lost, and keeps its log and outputs. This command \
prints the task's id and returns, so you need not stay connected.

Example:
  fleetfit submit --name sweep --array 0-99 cpu=2 --copy model.py --fetch out -- python3 model.py
  fleetfit wait sweep && fleetfit fetch sweep --to results")]
pub(crate) struct Args {
    #[command(flatten)]
    needs: Needs,
    /// The task's id, or the array's name. Submitting the same request again under this name adds nothing [default: a
    /// generated id]
    #[arg(long, value_name = "ID")]
    name: Option<String>,
    /// An id of your choice that makes the request safe to repeat without --name: a repeat with the same id adds
    /// nothing
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// Submit an array: one task for each index, such as 0-999 or 1,5,10-90:10 (where :10 is a step). Each task finds
    /// its index in FLEETFIT_INDEX
    #[arg(long, value_name = "INDICES", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    array: Option<String>,
    /// Run at most this many tasks of the array at once
    #[arg(long, value_name = "N", requires = "array", value_parser = clap::value_parser!(u32).range(1..))]
    max_parallel: Option<u32>,
    #[command(flatten)]
    work: Work,
    /// Set an environment variable whose value fleetfit never shows. A NAME alone passes on your own value, which keeps
    /// it off this command line; repeatable
    #[arg(long, value_name = "NAME[=VALUE]", value_parser = OsStringValueParser::new().try_map(variable))]
    secret: Vec<(String, OsString)>,
    /// Try the task again, up to this many times, if its VM is lost, taken back by the cloud or at fault
    #[arg(long, value_name = "N", default_value_t = 2)]
    retries: u32,
    /// Try the task again, up to this many times, if the command itself fails
    #[arg(long, value_name = "N", default_value_t = 0)]
    retry_failed: u32,
    /// Give the task all the resources that it asks for, even in a pool that sizes tasks by what earlier ones used
    #[arg(long)]
    exact_size: bool,
    /// If the pool is at its limits, fail the task instead of letting it wait in the pool's queue
    #[arg(long, conflicts_with_all = ["queue", "priority"])]
    no_queue: bool,
    /// The task's priority in the pool's queue. A task with a higher number leaves the queue sooner [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    priority: Option<i32>,
    /// Change nothing, and say where the first task would go and why
    #[arg(long)]
    dry_run: bool,
    /// After submitting, wait for the task to end, and exit as `fleetfit wait` does
    #[arg(long, conflicts_with_all = ["dry_run", "json"])]
    wait: bool,
    // Tasks queue by default. This flag is accepted so that flags for `place` also work here.
    #[arg(long, hide = true)]
    queue: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (queue, priority) = (!self.no_queue, self.priority.unwrap_or_default());
        let job = message!(current::PlaceRequest {
            queue,
            priority,
            ..self.needs.request("task".into())?
        });
        if !job.pools.is_empty() {
            return Err(Failure::invalid("a task waits in one pool; give --pool only one").into());
        }
        let command =
            self.work.command().map_err(|error| Failure::invalid(format!("{error:#}")))?;
        let is_plain = |name: &String| command.variables.iter().any(|(own, _)| own == name);
        if let Some((name, _)) = self.secret.iter().find(|(name, _)| is_plain(name)) {
            return Err(Failure::invalid(format!(
                "{name:?} is given with both --env and --secret"
            ))
            .into());
        }
        let variables = |all: Vec<(String, OsString)>| {
            all.into_iter()
                .map(|(name, value)| Ok((name, text("a variable's value", value)?)))
                .collect::<anyhow::Result<_>>()
        };
        let step = message!(current::TaskStep {
            command: command
                .arguments
                .into_iter()
                .map(|word| text("an argument", word))
                .collect::<Result<_, _>>()?,
            env: variables(command.variables)?,
            image: command.image.unwrap_or_default(),
        });
        let spec = message!(current::TaskSpec {
            name: self.name.unwrap_or_default(),
            request_id: self.request_id.unwrap_or_default(),
            steps: vec![step],
            resources: job.resources.clone(),
            pool: job.pool.clone(),
            labels: job.labels.clone(),
            selector: job.selector.clone(),
            group: job.group.clone(),
            ports: job.ports.clone(),
            expected_duration: job.expected_duration,
            priority,
            no_queue: self.no_queue,
            exact_size: self.exact_size,
            array: self.array.unwrap_or_default(),
            max_parallel: self.max_parallel.unwrap_or_default(),
            retries: Some(self.retries),
            retry_failed: self.retry_failed,
            secrets: variables(self.secret)?,
            fetch: command
                .fetch
                .into_iter()
                .map(|path| text("a path to fetch", path.into()))
                .collect::<Result<_, _>>()?,
            timeout: command
                .timeout
                .map(|it| it.try_into().map_err(|_| Failure::invalid("--timeout is too long")))
                .transpose()?,
            on_drain_signal: command.on_drain.unwrap_or(0).into(),
        });
        if self.dry_run {
            let reply = explain(&self.connection, spec, job).await?;
            return self.output.print(&reply, crate::commands::place::explain);
        }
        let client = self.connection.patient().await?;
        let request = command
            .copy
            .into_iter()
            .fold(client.submit_from(spec), |request, path| request.copy(path));
        let task = command
            .exclude
            .into_iter()
            .fold(request, |request, pattern| request.exclude(pattern))
            .await?;
        task.notes().iter().for_each(notice);
        say(if self.output.json {
            json_line(&json!({"task_id": task.id()}))
        } else {
            task.id().into()
        })?;
        if self.wait { super::wait::for_all(&[task], self.output).await } else { Ok(()) }
    }
}

/// Has the daemon check the task, and then say where the job of its first attempt would go.
async fn explain(
    connection: &Connection,
    spec: current::TaskSpec,
    job: current::PlaceRequest,
) -> anyhow::Result<current::ExplainPlaceResponse> {
    let mut daemon = connection.open().await?;
    let name = if spec.name.is_empty() { "task" } else { &spec.name };
    let job_id = format!("{name}@1-{:08x}", rand::random::<u32>());
    let check = message!(current::SubmitTaskRequest { spec: Some(spec), validate_only: true });
    daemon.tasks.submit_task(tokio_stream::once(check)).await?;
    let place = Some(message!(current::PlaceRequest { job_id, ..job }));
    let request = message!(current::ExplainPlaceRequest { place });
    Ok(daemon.placement.explain_place(request).await?.into_inner())
}

fn text(what: &str, bytes: OsString) -> anyhow::Result<String> {
    let problem =
        || format!("{what} is not UTF-8, which a task needs; put it in a file, and copy that");
    Ok(bytes.into_string().map_err(|_| Failure::invalid(problem()))?)
}
