//! The figures of tasks as metrics.

use fleetfit_tasks::{Readings, State};
use prometheus::{CounterVec, Gauge, GaugeVec, Registry};

use super::{add, opts};
use crate::api::{attempt_end, task_state};

pub(super) fn add_to(all: &Registry, readings: &Readings) {
    let word = |name: &str, prefix| name.trim_start_matches(prefix).to_lowercase();
    let tasks = add(all, GaugeVec::new(opts("tasks", "Tasks that are kept."), &["state"]));
    for state in State::ALL {
        let label = word(task_state(state).as_str_name(), "TASK_STATE_");
        tasks.with_label_values(&[label]).set(readings.counts.of(state) as f64);
    }
    let help = "Attempts that have ended under this leader.";
    let ends = add(all, CounterVec::new(opts("task_attempts_total", help), &["end"]));
    for (cause, count) in &readings.ends {
        let label = word(attempt_end(*cause).as_str_name(), "ATTEMPT_END_");
        ends.with_label_values(&[label]).inc_by(*count as f64);
    }
    let paused = "1 if no task starts, because their store is full or does not work.";
    for (name, help, value) in [
        (
            "task_stored_bytes",
            "What tasks' inputs, logs and outputs take.",
            readings.stored_bytes as f64,
        ),
        ("tasks_paused", paused, u8::from(readings.is_paused).into()),
    ] {
        add(all, Gauge::with_opts(opts(name, help))).set(value);
    }
}
