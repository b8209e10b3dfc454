//! What is wrong with a pool, in sentences.

use std::collections::BTreeSet;

use fleetfit_proto::current;

use crate::output::{age, notice, until};

pub(crate) fn pause(pool: &current::PoolStatus) -> Option<String> {
    (!pool.launch_pause.is_empty())
        .then(|| format!("no VM is launched, because {}", pool.launch_pause))
}

pub(crate) fn doubt(doubt: &current::Doubt) -> String {
    let zone = if doubt.zone.is_empty() { String::new() } else { format!(" in {}", doubt.zone) };
    let next = match until(doubt.retry_time) {
        Some(left) => format!("passed over for {left} more"),
        None => "due to be tried again".into(),
    };
    format!(
        "VM type {}{zone} is in doubt after {} failure(s), and {next}: {}",
        doubt.vm_type, doubt.failure_count, doubt.reason
    )
}

pub(crate) fn streak(doing: &str, trouble: &Option<current::Trouble>) -> Option<String> {
    let current::Trouble { message, time, count, .. } = trouble.as_ref()?;
    Some(format!(
        "{doing} VMs has failed {count} time(s) in a row, last {} ago: {message}",
        age(*time)
    ))
}

/// The causes of delay that a waiting user has been told about, so that each is printed only once.
#[derive(Default)]
pub(crate) struct Told(BTreeSet<String>);

impl Told {
    pub(crate) fn once(&mut self, cause: impl Into<String>, note: String) {
        if self.0.insert(cause.into()) {
            notice(note);
        }
    }
}
