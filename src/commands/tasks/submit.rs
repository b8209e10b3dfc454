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
Example:
  fleetfit submit --name sweep --array 0-99 cpu=2 --copy model.py --fetch out -- python3 model.py
  fleetfit wait sweep && fleetfit fetch sweep --to results")]
pub(crate) struct Args {
    #[command(flatten)]
    needs: Needs,
    /// The task's id; submitting the same again under this name adds nothing [default: a new one]
    #[arg(long, value_name = "ID")]
    name: Option<String>,
    /// Marks repeats of one request in the same way
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// Make a task for each index, which has it in FLEETFIT_INDEX; such as 0-999 or 1,5,10-90:10
    #[arg(long, value_name = "INDICES", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    array: Option<String>,
    /// Run at most this many of the array at once
    #[arg(long, value_name = "N", requires = "array", value_parser = clap::value_parser!(u32).range(1..))]
    max_parallel: Option<u32>,
    #[command(flatten)]
    work: Work,
    /// A variable that is never shown; a bare name passes yours, and so keeps it off this command line; repeatable
    #[arg(long, value_name = "NAME[=VALUE]", value_parser = OsStringValueParser::new().try_map(variable))]
    secret: Vec<(String, OsString)>,
    /// Try again, up to this many times, if its VM is lost, taken back or at fault
    #[arg(long, value_name = "N", default_value_t = 2)]
    retries: u32,
    /// Try again, up to this many times, if the command itself fails
    #[arg(long, value_name = "N", default_value_t = 0)]
    retry_failed: u32,
    /// Get all that is asked for, even in a pool that sizes tasks by what earlier ones used
    #[arg(long)]
    exact_size: bool,
    /// Fail at the pool's limits, and do not wait in its queue
    #[arg(long, conflicts_with_all = ["queue", "priority"])]
    no_queue: bool,
    /// A higher one leaves the queue sooner [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    priority: Option<i32>,
    /// Change nothing, and say where the first task would go and why
    #[arg(long)]
    dry_run: bool,
    /// Go on as `fleetfit wait` does
    #[arg(long, conflicts_with_all = ["dry_run", "json"])]
    wait: bool,
    // This is as for `place`, and is what it does anyway.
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
