use fleetfit_client::ErrorKind;
use fleetfit_proto::{MAX_BATCH, current, message};

use super::{mean_cpu, state};
use crate::client::{Client, Connection, labels};
use crate::output::{Output, age, amounts, headed_table, pairs, plain, shell_word, span, time};

#[derive(clap::Args)]
#[command(after_help = "\
An attempt is one try at running a task on a VM.

Examples:
  fleetfit tasks sweep --state failed
  fleetfit tasks sweep.7")]
pub(crate) struct Args {
    /// Show only the task with this id, or the tasks of the array with this name
    id: Option<String>,
    /// Only tasks in these states, separated by commas: queued, starting, running, succeeded, failed or cancelled
    #[arg(long, value_name = "STATE", value_delimiter = ',', value_parser = parse_state)]
    state: Vec<i32>,
    /// Only tasks with this label; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = labels::pair)]
    label: Vec<(String, String)>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

fn parse_state(text: &str) -> Result<i32, &'static str> {
    let name =
        format!("TASK_STATE_{}", text.trim().to_uppercase().trim_start_matches("TASK_STATE_"));
    let state = current::TaskState::from_str_name(&name).map(i32::from).filter(|state| *state > 0);
    state.ok_or("use queued, starting, running, succeeded, failed or cancelled")
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::ListTasksRequest {
            task_id: self.id.clone().unwrap_or_default(),
            states: self.state,
            labels: labels::map("label", self.label)?,
        });
        let described = match &self.id {
            Some(_) => {
                describe(&mut self.connection.open().await?, request.clone()).await.map(Some)
            }
            None => Ok(None),
        };
        // A token with the role `read` may list states but not see commands, so fall back to a plain listing.
        let reply = match described
            .or_else(|it| if it.kind() == ErrorKind::Denied { Ok(None) } else { Err(it) })?
        {
            Some(reply) => reply,
            None => message!(current::DescribeTaskResponse {
                tasks: self.connection.patient().await?.tasks(request).await?
            }),
        };
        self.output.print(&reply, |reply| {
            let one = reply.tasks.first().filter(|task| Some(&task.task_id) == self.id.as_ref());
            let parts = [
                Some(tasks(&reply.tasks)),
                one.and_then(attempts),
                reply.spec.as_ref().map(commands),
            ];
            Vec::from_iter(parts.into_iter().flatten()).join("\n\n")
        })
    }
}

async fn describe(
    daemon: &mut Client,
    mut list: current::ListTasksRequest,
) -> Result<current::DescribeTaskResponse, fleetfit_client::Error> {
    let mut all = current::DescribeTaskResponse::default();
    list.page_size = MAX_BATCH as i32;
    loop {
        let page = daemon
            .tasks
            .describe_task(message!(current::DescribeTaskRequest { list: Some(list.clone()) }))
            .await?
            .into_inner();
        all.tasks.extend(page.tasks);
        all.spec = all.spec.or(page.spec);
        if page.next_page_token.is_empty() {
            return Ok(all);
        }
        list.page_token = page.next_page_token;
    }
}

fn tasks(tasks: &[current::Task]) -> String {
    let has_resized = tasks.iter().any(was_resized);
    let row = |task: &current::Task| {
        let last = task.attempts.last();
        // The exit code says all that there is to say of a command that has simply ended.
        let is_plain =
            task.exit_code.is_some_and(|code| task.reason == format!("it exited with {code}"));
        [
            ("TASK", task.task_id.clone()),
            ("TEAM", task.team.clone()),
            ("STATE", state(task)),
            ("EXIT", shown(task.exit_code)),
            ("ATTEMPTS", task.attempts.len().to_string()),
            ("ASKED", amounts(&task.resources)),
            ("GRANTED", shown(last.filter(|_| has_resized).map(|it| amounts(&it.granted)))),
            ("USED", shown(last.map(used))),
            ("VM", shown(last.map(|attempt| &attempt.vm_id))),
            ("TIME", shown(last.and_then(run_time))),
            ("COST", task.cost.map(crate::output::money).unwrap_or_default()),
            ("AGE", age(task.create_time)),
            ("LABELS", pairs(&task.labels)),
            ("REASON", if is_plain { String::new() } else { task.reason.clone() }),
        ]
    };
    headed_table(tasks.iter().map(row)).unwrap_or("no tasks".into())
}

fn attempts(task: &current::Task) -> Option<String> {
    headed_table(task.attempts.iter().map(|attempt| {
        let detail = if attempt.detail.is_empty() {
            String::new()
        } else {
            format!(" ({})", attempt.detail)
        };
        [
            ("ATTEMPT", attempt.number.to_string()),
            ("VM", attempt.vm_id.clone()),
            ("STARTED", shown(time(attempt.start_time).map(|it| format!("{it:.0}")))),
            ("TIME", shown(run_time(attempt))),
            ("GRANTED", shown(was_resized(task).then(|| amounts(&attempt.granted)))),
            (
                "CPU",
                shown(
                    attempt
                        .cpu_time
                        .map(|it| seconds(it.seconds as f64 + f64::from(it.nanos) / 1e9)),
                ),
            ),
            ("PEAK MEMORY", shown(attempt.peak_memory_bytes.map(mebibytes))),
            ("EXIT", shown(attempt.exit_code)),
            ("WHY IT ENDED", format!("{}{detail}", attempt.reason)),
        ]
    }))
}

fn was_resized(task: &current::Task) -> bool {
    task.attempts.iter().any(|attempt| attempt.granted != task.resources)
}

/// Formats the attempt's mean CPU use and peak memory, leaving out whichever was not measured.
fn used(attempt: &current::TaskAttempt) -> String {
    let cpu = mean_cpu(attempt).map(|cpus| format!("cpu={cpus:.2}"));
    let memory = attempt.peak_memory_bytes.map(|bytes| format!("memory={}", mebibytes(bytes)));
    Vec::from_iter(cpu.into_iter().chain(memory)).join(" ")
}

fn mebibytes(bytes: u64) -> String {
    format!("{}Mi", bytes.div_ceil(1 << 20))
}

/// Formats each step as it would be typed in a shell. Secrets are shown by name only.
fn commands(spec: &current::TaskSpec) -> String {
    let word =
        |text: &String| if text.is_empty() { "''".into() } else { shell_word(text.as_ref()) };
    let step = |step: &current::TaskStep| {
        let variables =
            step.env.iter().map(|(name, value)| format!("{}={}", plain(name), word(value)));
        let image = if step.image.is_empty() {
            String::new()
        } else {
            format!("  (in {})", plain(&step.image))
        };
        format!(
            "command: {}{image}",
            Vec::from_iter(variables.chain(step.command.iter().map(word))).join(" ")
        )
    };
    let secrets = Vec::from_iter(spec.secrets.keys().map(|name| plain(name))).join(", ");
    let secrets = (!secrets.is_empty()).then(|| format!("secrets: {secrets}"));
    Vec::from_iter(spec.steps.iter().map(step).chain(secrets)).join("\n")
}

fn run_time(attempt: &current::TaskAttempt) -> Option<String> {
    let end = time(attempt.end_time).unwrap_or_else(jiff::Timestamp::now);
    Some(seconds(end.duration_since(time(attempt.start_time)?).as_secs_f64()))
}

fn seconds(count: f64) -> String {
    if count < 10.0 { format!("{:.1}s", count.max(0.0)) } else { span(count as i64) }
}

fn shown(value: Option<impl ToString>) -> String {
    value.map(|it| it.to_string()).unwrap_or_default()
}
