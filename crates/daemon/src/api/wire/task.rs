//! Tasks and their specs, on the wire.

use fleetfit_core::Resources;
use fleetfit_proto::{current, message};
use fleetfit_tasks::{Attempt, Cause, Counts, State, Submitted, TaskView};

use super::{labels, resources, time};

/// Converts a task. `is_detailed` adds each attempt's `detail`, which may name the task's files.
pub(crate) fn task(
    TaskView { id, given, task, .. }: &TaskView,
    is_detailed: bool,
) -> current::Task {
    let (job, array) = (&given.request.job, given.request.array.as_ref());
    message!(current::Task {
        task_id: id.clone(),
        exact_id: given.exact(id),
        state: task_state(task.state).into(),
        reason: task.reason.to_string(),
        exit_code: task.exit_code.map(Into::into),
        attempts: task
            .attempts
            .iter()
            .zip(1..)
            .map(|(it, number)| attempt(it, number, &job.resources, is_detailed))
            .collect(),
        array: array.map(|_| given.name.to_string()).unwrap_or_default(),
        index: array.map(|_| task.index),
        pool: job.pool.to_string(),
        resources: resources(&job.resources),
        labels: labels(&job.own_labels()),
        job_id: task.job_id().map(|id| id.as_str().into()).unwrap_or_default(),
        create_time: Some(time(given.created)),
        end_time: task.ended.map(time),
        team: job.team().to_string(),
        cost: task.cost(),
    })
}

pub(crate) fn task_state(state: State) -> current::TaskState {
    match state {
        State::Queued => current::TaskState::Queued,
        State::Starting => current::TaskState::Starting,
        State::Running => current::TaskState::Running,
        State::Succeeded => current::TaskState::Succeeded,
        State::Failed => current::TaskState::Failed,
        State::Cancelled => current::TaskState::Cancelled,
        _ => current::TaskState::Unspecified,
    }
}

pub(crate) fn attempt_end(cause: Cause) -> current::AttemptEnd {
    match cause {
        Cause::Exited => current::AttemptEnd::Exited,
        Cause::Killed => current::AttemptEnd::Killed,
        Cause::OutOfMemory => current::AttemptEnd::OutOfMemory,
        Cause::TimedOut => current::AttemptEnd::TimedOut,
        Cause::Cancelled => current::AttemptEnd::Cancelled,
        Cause::VmLost => current::AttemptEnd::VmLost,
        Cause::VmFault => current::AttemptEnd::VmFault,
        Cause::Drained => current::AttemptEnd::Drained,
        Cause::NotStarted => current::AttemptEnd::NotStarted,
        _ => current::AttemptEnd::Unspecified,
    }
}

fn attempt(
    attempt: &Attempt,
    number: u32,
    asked: &Resources,
    is_detailed: bool,
) -> current::TaskAttempt {
    let begun = message!(current::TaskAttempt {
        number,
        job_id: attempt.job_id.as_str().into(),
        vm_id: attempt.vm.to_string(),
        create_time: Some(time(attempt.created)),
        start_time: attempt.started.map(time),
        stdout_bytes: attempt.log_sizes[0],
        stderr_bytes: attempt.log_sizes[1],
        granted: resources(attempt.granted.as_ref().unwrap_or(asked)),
        too_small: attempt.was_too_small(asked),
    });
    let Some(end) = &attempt.end else { return begun };
    message!(current::TaskAttempt {
        end_time: Some(time(end.time)),
        end: attempt_end(end.cause).into(),
        reason: end.reason.to_string(),
        exit_code: end.exit_code.map(Into::into),
        step: end.step,
        peak_memory_bytes: end.peak_memory,
        cpu_time: end.cpu_time.and_then(|span| span.try_into().ok()),
        output_bytes: end.output_bytes(),
        cost: end.cost,
        log_incomplete: end.is_log_cut,
        outputs_incomplete: end.lacks_outputs,
        detail: if is_detailed { end.detail.to_string() } else { String::new() },
        ..begun
    })
}

pub(crate) fn task_counts(counts: &Counts) -> current::TaskCounts {
    let [queued, starting, running, succeeded, failed, cancelled] =
        State::ALL.map(|it| counts.of(it) as i64);
    message!(current::TaskCounts { queued, starting, running, succeeded, failed, cancelled })
}

pub(crate) fn task_spec(Submitted { name, request, .. }: &Submitted) -> current::TaskSpec {
    let steps = request.steps.iter().map(|step| {
        let (command, image) = (step.command.clone(), step.image.clone().unwrap_or_default());
        message!(current::TaskStep {
            command,
            env: step.variables.iter().cloned().collect(),
            image
        })
    });
    let (job, span) = (&request.job, |it: std::time::Duration| it.try_into().ok());
    message!(current::TaskSpec {
        name: name.to_string(),
        request_id: request.request_id.to_string(),
        steps: steps.collect(),
        resources: resources(&job.resources),
        pool: job.pool.to_string(),
        labels: labels(&job.own_labels()),
        ports: job.ports().map(|port| port.to_string()).collect(),
        selector: job.selector().map(labels).unwrap_or_default(),
        group: job.group().map(|it| message!(current::JobGroup {
            name: job.group_name().unwrap_or_default().into(),
            max_per_vm: it.max_per_vm
        })),
        expected_duration: job.expected_duration.and_then(span),
        priority: request.priority,
        no_queue: request.no_queue,
        exact_size: request.exact_size,
        array: request.array.as_ref().map(ToString::to_string).unwrap_or_default(),
        max_parallel: request.max_parallel,
        retries: Some(request.retries),
        retry_failed: request.retry_failed,
        secrets: request.secret_names.iter().map(|name| (name.clone(), String::new())).collect(),
        fetch: request.fetch.clone(),
        timeout: request.timeout.and_then(span),
        on_drain_signal: request.on_drain.unwrap_or(0).into(),
    })
}
