//! Looks up what each task attempt asked for and used, which the attempt's job does not record.

use std::collections::{BTreeMap, HashMap};

use fleetfit_client::{Client, ErrorKind};
use fleetfit_core::Quantity;
use fleetfit_proto::{current, message};
use fleetfit_sim::trace::Used;

use crate::commands::tasks::mean_cpu;

/// The daemon gives each attempt's job this label, with the id of its task.
const TASK_LABEL: &str = "fleetfit/task";

pub(super) struct Attempt {
    pub(super) asked: BTreeMap<String, String>,
    /// The measured use. It is filled in only if the attempt succeeded, since no other shows what the task needs.
    pub(super) used: Used,
    /// The pool granted the attempt too few resources, and so ran the task again.
    pub(super) was_too_small: bool,
}

#[derive(Default)]
pub(super) struct Attempts {
    /// All attempts, by job id, as listed at the first look-up. One listing serves every job that had ended before the
    /// recording began.
    ended: Option<HashMap<String, Attempt>>,
}

impl Attempts {
    /// Returns the attempt that held `job`. `None` if the job is not a task's, or if the daemon has forgotten the task.
    /// `is_recent` means that the job may have ended after the recording began, so its task is listed afresh.
    pub(super) async fn of(
        &mut self,
        job: &current::Job,
        is_recent: bool,
        daemon: &Client,
    ) -> anyhow::Result<Option<Attempt>> {
        let Some(task_id) = job.labels.get(TASK_LABEL) else { return Ok(None) };
        if is_recent {
            return Ok(list(task_id, daemon).await?.remove(&job.job_id));
        }
        if self.ended.is_none() {
            self.ended = Some(list("", daemon).await?);
        }
        Ok(self.ended.as_mut().and_then(|ended| ended.remove(&job.job_id)))
    }
}

/// Lists the attempts of one task, by job id. An empty `task_id` lists the attempts of all tasks.
async fn list(task_id: &str, daemon: &Client) -> anyhow::Result<HashMap<String, Attempt>> {
    let request = message!(current::ListTasksRequest { task_id: task_id.into() });
    let tasks = match daemon.tasks(request).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        listed => listed?,
    };
    let attempts = tasks.iter().flat_map(|task| task.attempts.iter().map(move |it| (task, it)));
    let entry = |(task, attempt): (&current::Task, &current::TaskAttempt)| {
        let cpu = mean_cpu(attempt).map(|cpus| (1000.0 * cpus).ceil() as u64);
        let memory = attempt.peak_memory_bytes.map(|bytes| bytes.saturating_mul(1000));
        let [cpu, memory] = [cpu, memory].map(|millis| {
            millis.filter(|_| attempt.exit_code == Some(0)).map(Quantity::from_millis)
        });
        let (asked, used) = (task.resources.clone(), Used::new(cpu, memory));
        (attempt.job_id.clone(), Attempt { asked, used, was_too_small: attempt.too_small })
    };
    Ok(attempts.map(entry).collect())
}
