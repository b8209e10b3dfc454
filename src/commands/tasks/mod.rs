//! The commands about tasks, and the formatting that they share.

pub(super) mod change;
pub(super) mod fetch;
pub(super) mod list;
pub(super) mod logs;
pub(super) mod submit;
pub(super) mod wait;

use fleetfit_proto::current;

use crate::output::{time, word};

fn state(task: &current::Task) -> String {
    word(task.state().as_str_name(), "TASK_STATE_")
}

/// Formats the counts as in `3 running, 96 succeeded, 1 failed`.
fn counted(counts: &current::TaskCounts) -> String {
    let current::TaskCounts { queued, starting, running, succeeded, failed, cancelled, .. } =
        counts;
    let all = [queued, starting, running, succeeded, failed, cancelled].into_iter();
    let all = all.zip(["queued", "starting", "running", "succeeded", "failed", "cancelled"]);
    Vec::from_iter(
        all.filter(|(count, _)| **count > 0).map(|(count, state)| format!("{count} {state}")),
    )
    .join(", ")
}

/// How many CPUs an attempt kept busy, on average over its run. `None` if that was not measured, or if the run was
/// so short that starting it would count for more than the command.
pub(super) fn mean_cpu(attempt: &current::TaskAttempt) -> Option<f64> {
    let run = time(attempt.end_time)?.duration_since(time(attempt.start_time)?).as_secs_f64();
    let busy = std::time::Duration::try_from(attempt.cpu_time?).ok()?;
    (run >= 0.25).then(|| busy.as_secs_f64() / run)
}
