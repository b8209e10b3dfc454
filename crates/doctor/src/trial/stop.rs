//! Stops whatever a trial has launched, and waits until the cloud shows that it is gone.

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_provider::exam::Finding;
use fleetfit_provider::{ErrorKind, Provider, Result, Sighting, Tuning};
use tokio::time::{Instant, sleep};

use super::launch::LONGEST_PAUSE;
use super::record::Record;
use crate::report::{Report, span, within};

/// If a VM still exists this long after it was terminated, it is terminated again.
const ASK_AGAIN: Duration = Duration::from_secs(20);
/// After this many refusals in a row, the doctor gives up and leaves the VM to the user.
const REFUSALS: u32 = 3;
/// How long later runs keep looking for the VM of a launch that got no answer.
const LONGEST_DOUBT: Duration = Duration::from_hours(24);
/// The longest wait for a cloud that accepts every call, but keeps the VM.
const LONGEST_WAIT: Duration = Duration::from_mins(15);

/// Stops the VMs of a trial. `patience` is how long calls may keep failing. The record is removed only if
/// no VM is left.
pub(super) async fn stop(
    provider: &dyn Provider,
    tuning: &Tuning,
    record: Record,
    patience: Duration,
    report: &dyn Report,
) -> Finding {
    let mut stopping = Stopping { provider, tuning, record, vms: BTreeMap::new() };
    let (began, mut refusals, mut has_told) = (Instant::now(), 0, false);
    let mut last_answer = began;
    while stopping.record.since_asking().is_some() {
        match stopping.round().await {
            Ok(true) => break,
            Ok(false) if began.elapsed() > LONGEST_WAIT => {
                return left_running(
                    &stopping.record,
                    &format!("it is still there after {}", span(LONGEST_WAIT)),
                );
            }
            Ok(false) => (refusals, last_answer) = (0, Instant::now()),
            Err(error) => {
                refusals += u32::from(error.kind == ErrorKind::Invalid);
                if refusals == REFUSALS || last_answer.elapsed() > patience {
                    return left_running(&stopping.record, &error.message);
                }
            }
        }
        if began.elapsed() > LONGEST_PAUSE && !std::mem::replace(&mut has_told, true) {
            report.note(&match stopping.record.vms.is_empty() {
                true => format!(
                    "a launch got no answer, so waiting up to {} for a VM to show",
                    span(stopping.time_to_show())
                ),
                false => "waiting until the VM is gone".into(),
            });
        }
        sleep(tuning.poll_interval.min(LONGEST_PAUSE)).await;
    }
    let is_in_doubt = stopping.record.since_asking().is_some_and(|since| since < LONGEST_DOUBT);
    if stopping.record.vms.is_empty() && is_in_doubt {
        return Finding::cannot_tell("a launch got no answer, and no VM has shown so far")
            .with_remedy("run `fleetfit doctor` again later, which stops the VM if it has come");
    }
    let detail = if stopping.record.vms.is_empty() {
        "no VM was made".into()
    } else {
        format!("{} is gone", ids(&stopping.record))
    };
    stopping.record.remove();
    Finding::passed(detail)
}

struct Stopping<'a> {
    provider: &'a dyn Provider,
    tuning: &'a Tuning,
    record: Record,
    vms: BTreeMap<Name, Progress>,
}

#[derive(Default)]
struct Progress {
    /// When the cloud last accepted a request to terminate the VM.
    asked: Option<Instant>,
    /// Whether the cloud has ever shown the VM. If so, it cannot be missing merely for being too new.
    was_shown: bool,
    is_gone: bool,
}

impl Stopping<'_> {
    /// Lists the trial's VMs once, and terminates those that are due. Returns whether none is left.
    async fn round(&mut self) -> Result<bool> {
        let (scope, vm_id, limit) = (
            self.record.heading.scope.clone(),
            self.record.heading.vm_id.clone(),
            self.tuning.call_timeout,
        );
        // Whether enough time has passed that any VM from a launch must be visible.
        let is_settled = self.record.since_asking().is_none_or(|since| since > self.time_to_show());
        // A VM whose id is known is stopped even while listings fail.
        let listing = within(limit, self.provider.list(&scope)).await;
        // The provider is still untested, and may list VMs that are not the trial's.
        let own = listing.iter().flatten().filter(|vm| vm.vm_id == vm_id);
        own.for_each(|vm| self.record.note_vm(&vm.provider_id));
        for id in &self.record.vms {
            let (vm, is_listed) = (
                self.vms.entry(id.clone()).or_default(),
                listing.iter().flatten().any(|it| it.provider_id == *id),
            );
            let sighting = if is_listed || vm.is_gone {
                None
            } else {
                within(limit, self.provider.find(&scope, &vm_id, id)).await.ok()
            };
            let is_shown = is_listed || matches!(sighting, Some(Sighting::Present(..)));
            let is_missing =
                listing.is_ok() && !is_shown && vm.asked.is_some() && (vm.was_shown || is_settled);
            vm.is_gone |= is_missing || matches!(sighting, Some(Sighting::Gone(_)));
            // Ask again when a VM first appears, because a call made while it was invisible may have had no effect.
            let is_due =
                vm.asked.is_none_or(|at| at.elapsed() > ASK_AGAIN) || is_shown && !vm.was_shown;
            vm.was_shown |= is_shown;
            if !vm.is_gone && is_due {
                within(limit, self.provider.terminate(&scope, &vm_id, id)).await?;
                vm.asked = Some(Instant::now());
            }
        }
        listing?;
        Ok(self.vms.values().all(|vm| vm.is_gone) && (is_settled || !self.vms.is_empty()))
    }

    fn time_to_show(&self) -> Duration {
        self.tuning.call_timeout + self.tuning.visibility_timeout
    }
}

pub(super) fn left_running(record: &Record, problem: &str) -> Finding {
    let what = if record.vms.is_empty() {
        format!("a VM marked {}", record.heading.scope.pool)
    } else {
        ids(record)
    };
    Finding::failed(
        format!("{what} may still be running, and costing money: {problem}"),
        format!(
            "mend that and run `fleetfit doctor` again, or delete the VM yourself and remove {:?}",
            record.path
        ),
    )
}

fn ids(record: &Record) -> String {
    Vec::from_iter(record.vms.iter().map(Name::as_str)).join(" and ")
}
