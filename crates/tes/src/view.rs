//! A task as TES shows it, in each of the three views.

use std::collections::{BTreeMap, BTreeSet};

use fleetfit_core::Timestamp;
use fleetfit_tasks::{
    Attempt, Cause, End, LogCursor, Receipt, State, Task, TaskView, Tasks, Workspace,
};
use serde_json::{Value, json};

use crate::document::{Document, FileType, Kept, to_json};

/// Every state in the spec. `CANCELING` and `PREEMPTED` are never shown, since existing clients reject them or wait for
/// ever. `UNKNOWN` and `PAUSED` are never shown either, since no task is ever in those states.
pub(crate) const STATES: [&str; 11] = [
    "UNKNOWN",
    "QUEUED",
    "INITIALIZING",
    "RUNNING",
    "PAUSED",
    "COMPLETE",
    "EXECUTOR_ERROR",
    "SYSTEM_ERROR",
    "CANCELED",
    "PREEMPTED",
    "CANCELING",
];
/// The full view has at most this much of the end of each of an executor's streams.
const TAIL_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum View {
    #[default]
    Minimal,
    Basic,
    Full,
}

pub(crate) fn state_of(task: &Task) -> &'static str {
    let is_own_fault = |end: &End| {
        matches!(end.cause, Cause::Exited | Cause::Killed | Cause::OutOfMemory | Cause::TimedOut)
            && end.exit_code == task.exit_code
    };
    match task.state {
        State::Queued => "QUEUED",
        State::Starting => "INITIALIZING",
        State::Running => "RUNNING",
        State::Succeeded => "COMPLETE",
        State::Cancelled => "CANCELED",
        _ if task.attempts.last().and_then(|it| it.end.as_deref()).is_some_and(is_own_fault) => {
            "EXECUTOR_ERROR"
        }
        _ => "SYSTEM_ERROR",
    }
}

/// Renders a task in one of the views. If the task store fails, the reply lacks only what that store holds, so a
/// workflow engine still learns the task's state.
pub(crate) async fn render(
    tasks: &Tasks,
    task: &TaskView,
    workspace: &Workspace,
    view: View,
) -> Value {
    let mut reply = json!({"id": task.id, "state": state_of(&task.task)});
    if view == View::Minimal {
        return reply;
    }
    let Kept { mut document, warnings } = Kept::read(&workspace.document);
    let mut report = Report { tasks, task, view, system_logs: warnings };
    let (mut log, receipt) = report.log().await;
    fill_in(&mut document, workspace, receipt.as_ref(), view);
    log["system_logs"] = (view == View::Full).then_some(report.system_logs).into();
    if let Value::Object(fields) = to_json(&document) {
        reply.as_object_mut().expect("an object").extend(fields);
    }
    // Nextflow ignores the state, and takes the first exit code of the first log. So earlier attempts appear only in
    // the system logs. And if some outputs were not delivered, a log with no exit code comes first, or Nextflow would
    // take the outputs to be complete.
    let has_lost =
        state_of(&task.task) == "SYSTEM_ERROR" && receipt.is_some_and(|it| it.is_partial);
    let warning =
        has_lost.then(|| json!({"logs": [], "outputs": [], "system_logs": log["system_logs"]}));
    reply["logs"] = to_json(&Vec::from_iter(warning.into_iter().chain([log])));
    reply["creation_time"] = time(task.given.created).into();
    reply
}

/// Gives inputs their content, and gives inputs and outputs the types that they turned out to have.
fn fill_in(document: &mut Document, workspace: &Workspace, receipt: Option<&Receipt>, view: View) {
    let plain = |path: &Option<String>| {
        String::from_iter(
            path.iter()
                .flat_map(|it| it.split('/'))
                .filter(|it| !["", "."].contains(it))
                .map(|it| format!("/{it}")),
        )
    };
    let directories = receipt.map(|it| BTreeSet::from_iter(&it.directories));
    let type_of = |path: &String, given: Option<FileType>| match &directories {
        Some(all) if all.contains(path) => Some(FileType::Directory),
        Some(_) => given.or(Some(FileType::File)),
        None => given,
    };
    let contents = workspace.inputs.iter().filter(|it| it.url.is_none() && view == View::Full);
    let contents = BTreeMap::from_iter(contents.map(|it| (&it.path, &it.content)));
    for input in document.inputs.iter_mut().flatten() {
        let path = plain(&input.path);
        (input.r#type, input.content) =
            (type_of(&path, input.r#type), contents.get(&path).map(|it| (*it).clone()));
    }
    for output in document.outputs.iter_mut().flatten() {
        output.r#type = type_of(&plain(&output.path), output.r#type);
    }
}

/// Puts together what the spec calls a task's log.
struct Report<'a> {
    tasks: &'a Tasks,
    task: &'a TaskView,
    view: View,
    system_logs: Vec<String>,
}

impl Report<'_> {
    /// Returns the task's log. If its last attempt has run to its end, also returns the receipt of its outputs.
    async fn log(&mut self) -> (Value, Option<Receipt>) {
        let task = &self.task.task;
        // While the task waits for another attempt, it has no current attempt: its last one counts as earlier.
        let is_current = |it: &&Attempt| it.end.is_none() || task.state.has_ended();
        let current = task.attempts.last().filter(is_current);
        for (number, attempt) in
            (1..).zip(&task.attempts[..task.attempts.len() - usize::from(current.is_some())])
        {
            self.system_logs.extend(
                attempt
                    .end
                    .iter()
                    .map(|end| format!("attempt {number}, on {}: {}", attempt.vm, end.reason)),
            );
        }
        let end = current.and_then(|it| it.end.as_deref());
        let reason =
            Some(&task.reason).filter(|_| !matches!(task.state, State::Succeeded | State::Running));
        self.system_logs.extend(
            reason
                .into_iter()
                .chain(end.map(|it| &it.detail))
                .filter(|it| !it.is_empty())
                .map(|it| it.to_string()),
        );

        let (mut executors, mut receipt) = (Vec::new(), None);
        if let Some(end) = end.filter(|it| !it.steps.is_empty()) {
            executors = self.executor_logs(end).await;
            let read = self.tasks.receipt(&self.task.given, end).await;
            receipt = read
                .map_err(|error| {
                    self.system_logs.push(format!("its outputs cannot be listed: {error}"))
                })
                .ok();
        }
        let files = receipt.iter().flat_map(|it| &it.files);
        let log = json!({
            "logs": executors,
            "outputs": Vec::from_iter(files.map(|it| json!({"url": it.url, "path": it.path, "size_bytes": it.size.to_string()}))),
            "start_time": current.map(|it| time(it.created)),
            "end_time": task.ended.map(time),
            "metadata": {
                "pool": self.task.given.request.job.pool,
                "team": Some(self.task.given.request.job.team()).filter(|it| !it.is_empty()),
                "cost": task.cost().map(|it| it.to_string()),
                "attempts": task.attempts.len().to_string(),
                "vm_id": current.map(|it| it.vm.to_string()),
                "peak_memory_bytes": end.and_then(|it| it.peak_memory).map(|it| it.to_string()),
                "cpu_seconds": end.and_then(|it| it.cpu_time).map(|it| it.as_secs_f64().to_string()),
            },
        });
        (log, receipt)
    }

    async fn executor_logs(&mut self, end: &End) -> Vec<Value> {
        let (mut logs, mut starts) = (Vec::new(), [0; 2]);
        for step in &end.steps {
            let mut log = json!({"start_time": time(step.started), "end_time": time(step.ended), "exit_code": step.exit_code});
            if self.view == View::Full {
                let [stdout, stderr] = self.tails(starts, step.log_ends).await;
                (log["stdout"], log["stderr"]) = (stdout.into(), stderr.into());
            }
            logs.push(log);
            starts = step.log_ends;
        }
        logs
    }

    /// Reads the last `TAIL_BYTES` of stdout and of stderr between these offsets.
    async fn tails(&mut self, starts: [u64; 2], ends: [u64; 2]) -> [String; 2] {
        let (mut cursor, mut tails) = (LogCursor::default(), [Vec::new(), Vec::new()]);
        let from = [0, 1].map(|at| starts[at].max(ends[at].saturating_sub(TAIL_BYTES)));
        (cursor.attempt, cursor.offsets) = (self.task.task.attempts.len(), from);
        while (0..2).any(|at| cursor.offsets[at] < ends[at]) {
            match self.tasks.read_log(&self.task.id, &mut cursor).await {
                Ok(Some(pieces)) => (0..2).for_each(|at| tails[at].extend(&pieces[at])),
                Ok(None) => break,
                Err(error) => {
                    self.system_logs.push(format!("its log cannot be read: {error}"));
                    break;
                }
            }
        }
        [0, 1].map(|at| {
            tails[at].truncate(ends[at].saturating_sub(from[at]) as usize);
            String::from_utf8_lossy(&tails[at]).into()
        })
    }
}

/// Formats a time as in RFC 3339.
fn time(time: Timestamp) -> String {
    format!("{:.3}", jiff::Timestamp::from_microsecond(time.micros()).unwrap_or_default())
}
