//! What the executor is to do on a VM, and what follows when it reports an attempt's end.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Fleet, Job, Name, Reason, Timestamp, Vm, VmId, limits};
use tokio::sync::mpsc;

use super::news::NewVm;
use super::{Books, Submitted, TaskKey};
use crate::store::Blob;
use crate::task::{CANCELLED, NOT_ITS_OWN};
use crate::warm::Warmth;
use crate::{Attempt, Cause, End, State};

/// A command is stopped this long before its VM is taken away, so that its results can still be stored.
const TIME_TO_STORE: Duration = Duration::from_secs(30);
/// How long to wait for an unreachable VM, if the attempt there has been cancelled.
const PATIENCE_IF_CANCELLED: Duration = Duration::from_secs(60);
/// How long to wait for an unreachable VM that should have finished booting, if the attempt there has yet to start.
const PATIENCE_IF_NEW: Duration = Duration::from_secs(30);
/// How many waiting tasks are placed straight after a task's job is released, so that they can reuse its VM before the
/// VM closes.
const PLACES_AFTER_A_RELEASE: usize = 4;

pub(crate) struct Orders {
    pub(crate) attempts: Vec<Order>,
    /// Whether the VM is held after a restore. It may then have attempts that are newer than the backup, so no attempt
    /// may be removed from it.
    pub(crate) is_held: bool,
}

/// An attempt that is under way, with all that the executor needs to run it to its end.
pub(crate) struct Order {
    pub(crate) key: TaskKey,
    pub(crate) given: Arc<Submitted>,
    pub(crate) index: u32,
    /// The attempt's number, counted from one.
    pub(crate) number: usize,
    pub(crate) attempt: Attempt,
    pub(crate) job: Arc<Job>,
    /// The outputs that an earlier attempt saved when its VM drained.
    pub(crate) checkpoint: Option<Blob>,
    pub(crate) intent: Intent,
    /// The state that only a warm task has. `None` for any other task.
    pub(crate) warmth: Option<Box<Warmth>>,
}

/// The part of an `Order` that can change while the attempt is under way.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Intent {
    pub(crate) is_cancelled: bool,
    pub(crate) is_held: bool,
    pub(crate) is_draining: bool,
    /// Whether this is a warm task that has been handed its payload.
    pub(crate) is_handed: bool,
    /// When to stop the command, since its VM is about to be taken away.
    pub(crate) stop_at: Option<Timestamp>,
}

/// How an attempt ended, as its VM reports it.
pub(crate) struct Report {
    pub(crate) end: End,
    /// When the attempt started, and how much of its log is stored, in case that has not been recorded yet.
    pub(crate) progress: Option<(Option<Timestamp>, [u64; 2])>,
    /// Whether the executor's signal to stop reached the command while it ran.
    pub(crate) was_stopped: bool,
    pub(crate) was_told_of_drain: bool,
    /// Whether the VM has a fault that every later job on it would meet too.
    pub(crate) is_vm_unfit: bool,
}

impl From<End> for Report {
    fn from(end: End) -> Self {
        Self {
            end,
            progress: None,
            was_stopped: false,
            was_told_of_drain: false,
            is_vm_unfit: false,
        }
    }
}

impl Books {
    /// Connects the executor. From this call on, attempts can begin, and the executor is told of each VM that has one.
    pub(crate) fn attach_executor(
        &mut self,
        new_vms: mpsc::UnboundedSender<NewVm>,
        discards: mpsc::UnboundedSender<Name>,
        max_total: u64,
    ) {
        self.pause.max_total = max_total;
        self.news.tell(new_vms, discards);
        self.index.on_vm.iter().for_each(|(vm, _)| self.news.wake_vm(*vm));
    }

    /// The VM's record, if it has an attempt under way.
    pub(crate) fn vm_in_use(&self, vm: VmId, fleet: &Fleet) -> Option<Arc<Vm>> {
        self.index.tasks_on(vm).next().and(fleet.vm(vm).ok()).map(|view| view.vm)
    }

    /// The orders for the attempts on a VM.
    ///
    /// This binds each new attempt to the VM's current boot, and the attempt can start in no other. The binding is
    /// committed before the executor hears of it, so not even a power cut on the VM can make an attempt start twice.
    pub(crate) fn orders(
        &mut self,
        vm: VmId,
        boot: u64,
        fleet: &mut Fleet,
        now: Timestamp,
    ) -> Option<Orders> {
        let record = fleet.vm(vm).ok()?.vm;
        let mut attempts = Vec::new();
        for key in Vec::from_iter(self.index.tasks_on(vm)) {
            match self.task(key).attempt()?.boot {
                None if record.draining => self.give_back(key, fleet, now),
                None => self.edit(key, |task| {
                    task.attempt_mut().into_iter().for_each(|it| it.boot = Some(boot))
                }),
                Some(_) => {}
            }
            attempts.extend(self.order(key, &record, fleet));
        }
        Some(Orders { attempts, is_held: record.is_held() || self.hold.is_on(&record.pool) })
    }

    fn order(&self, key: TaskKey, vm: &Vm, fleet: &Fleet) -> Option<Order> {
        let (given, task) = (self.submissions[&key.serial].given().clone(), self.task(key));
        let saved =
            task.recent_ends().filter(|end| end.cause == Cause::Drained && !end.lacks_outputs);
        let checkpoint =
            saved.filter(|_| given.request.on_drain.is_some()).find_map(|it| it.outputs.clone());
        let intent = Intent {
            is_cancelled: task.is_cancelling,
            is_held: self.hold.covers(&given),
            is_draining: vm.draining,
            is_handed: task.warmth.as_ref().is_some_and(|warmth| warmth.is_handed),
            stop_at: vm.deadline.map(|deadline| deadline.before(TIME_TO_STORE)),
        };
        let (attempt, job) = (task.attempt()?.clone(), fleet.job(task.job_id()?).ok()?);
        Some(Order {
            key,
            given,
            index: task.index,
            number: task.attempts.len(),
            attempt,
            job,
            checkpoint,
            intent,
            warmth: task.warmth.clone(),
        })
    }

    pub(super) fn is_under_way(&self, key: TaskKey, name: &Name) -> bool {
        let task =
            self.submissions.get(&key.serial).and_then(|it| it.tasks().get(key.position as usize));
        task.and_then(|task| task.attempt()).is_some_and(|attempt| attempt.name == *name)
    }

    /// Records when an attempt started, and how much of its log is stored. Returns the log's previous sizes, or `None`
    /// if the attempt is not under way.
    pub(crate) fn progress(
        &mut self,
        (key, name): (TaskKey, &Name),
        started: Option<Timestamp>,
        log_sizes: [u64; 2],
    ) -> Option<[u64; 2]> {
        self.is_under_way(key, name).then_some(())?;
        self.edit(key, |task| {
            let attempt = task.attempt_mut()?;
            let before = attempt.log_sizes;
            attempt.log_sizes = [0, 1].map(|stream| before[stream].max(log_sizes[stream]));
            attempt.started = attempt.started.or(started.map(|time| time.max(attempt.created)));
            if attempt.started.is_some() {
                task.state = State::Running;
            }
            Some(before)
        })
    }

    /// Ends an attempt whose results have been stored or given up on, and then releases its job. Returns false if the
    /// attempt had already ended.
    pub(crate) fn finish(
        &mut self,
        (key, name): (TaskKey, &Name),
        report: Report,
        fleet: &mut Fleet,
        now: Timestamp,
    ) -> bool {
        if !self.is_under_way(key, name) {
            return false;
        }
        report.progress.map(|(started, sizes)| self.progress((key, name), started, sizes));
        let (task, is_vm_unfit) = (self.task(key), report.is_vm_unfit);
        let vm = task.attempt().and_then(|attempt| fleet.vm(attempt.vm).ok());
        let is_taken_back = vm.is_some_and(|view| view.vm.deadline.is_some());
        let (job, end) = (task.job.clone(), judge(report, task.is_cancelling, is_taken_back));
        let fault = (end.cause == Cause::VmFault || is_vm_unfit).then(|| end.reason.clone());
        self.conclude(key, end, fleet, now);
        self.learn_size(key, fleet, now);
        self.pause.refusing.retain(|_, (reason, _)| *reason != Reason::QueueFull);
        let Some(job) = job.filter(|job| job.is_live(fleet)) else { return true };
        match fault.as_deref().map(|text| &text[..text.floor_char_boundary(limits::FAULT_BYTES)]) {
            Some(fault) if is_vm_unfit => _ = fleet.release_from_unfit_vm(&job.id, fault, now),
            Some(fault) => _ = fleet.release_with_fault(&job.id, fault, now),
            None => fleet.release_before(&job.id, now, |fleet| {
                _ = self.place_some(fleet, now, PLACES_AFTER_A_RELEASE)
            }),
        }
        true
    }

    /// Handles a VM that has been unreachable for `span`, by ending the attempts on it that have waited long enough.
    pub(crate) fn out_of_reach(
        &mut self,
        vm: &Vm,
        (span, timeout): (Duration, Duration),
        why: &str,
        fleet: &mut Fleet,
        now: Timestamp,
    ) {
        let boot_time =
            fleet.pool(&vm.pool, now).map(|pool| pool.spec.launching.boot_time).unwrap_or_default();
        let should_be_set_up = vm.ready.is_none_or(|ready| ready + boot_time <= now);
        for key in Vec::from_iter(self.index.tasks_on(vm.id)) {
            let Some(attempt) = self.task(key).attempt() else { continue };
            let is_overdue = match attempt.boot {
                None => should_be_set_up && span >= PATIENCE_IF_NEW,
                Some(_) => self.task(key).is_cancelling && span >= PATIENCE_IF_CANCELLED,
            };
            if is_overdue || span >= timeout {
                let end = End::new(
                    Cause::VmLost,
                    &format!("the daemon cannot reach {}: {why}", vm.id),
                    now,
                );
                let name = attempt.name.clone();
                self.finish((key, &name), Report { is_vm_unfit: true, ..end.into() }, fleet, now);
            }
        }
    }

    /// Records how an attempt ended. The task then waits for another attempt if it has a retry left, and otherwise
    /// ends. The task forgets its job, but this does not release the job.
    pub(super) fn conclude(&mut self, key: TaskKey, mut end: End, fleet: &Fleet, now: Timestamp) {
        let given = self.submissions[&key.serial].given().clone();
        let asked = &given.request.job.resources;
        end.cost = self.task(key).attempt().and_then(|attempt| {
            let held = attempt.granted.as_ref().unwrap_or(asked);
            Some((fleet.cost_reading(attempt.vm, held, now)? - attempt.first_reading?).max(0.0))
        });
        *self.ends.entry(end.cause).or_default() += u64::from(self.task(key).attempt().is_some());
        self.edit(key, |task| {
            let (cause, own_code) = (end.cause, end.exit_code.filter(|code| *code != 0));
            let has_succeeded = cause == Cause::Exited && own_code.is_none() && !end.lacks_outputs;
            let (reason, mut was_too_small) = (end.reason.clone(), false);
            if let Some(attempt) = task.attempt_mut() {
                let time = end.time.max(attempt.started.unwrap_or(attempt.created));
                let is_log_cut = end.is_log_cut || cause == Cause::VmLost && attempt.boot.is_some();
                attempt.end = Some(Box::new(End { time, is_log_cut, ..end }));
                was_too_small = attempt.was_too_small(asked);
            }
            let retries = match cause {
                _ if has_succeeded => return task.end(State::Succeeded, 0, &reason, now),
                Cause::Cancelled => return task.end(State::Cancelled, CANCELLED, &reason, now),
                _ if task.is_cancelling => {
                    return task.end(State::Cancelled, CANCELLED, "it was cancelled", now);
                }
                _ if was_too_small => {
                    let reason = format!(
                        "{reason}, with less than it asked for; it runs again with all of that"
                    );
                    (task.state, task.job, task.reason) = (State::Queued, None, reason.into());
                    return;
                }
                Cause::NotStarted => None,
                Cause::VmLost | Cause::VmFault | Cause::Drained => {
                    Some((&mut task.faults, given.request.retries))
                }
                _ => Some((&mut task.failures, given.request.retry_failed)),
            };
            match retries.filter(|(used, most)| **used < *most) {
                Some((used, _)) => {
                    *used += 1;
                    (task.state, task.job, task.reason) = (State::Queued, None, reason);
                }
                None => task.end(State::Failed, own_code.unwrap_or(NOT_ITS_OWN), &reason, now),
            }
        });
    }
}

/// Decides whether an attempt's end was the command's own doing, or was caused by a cancellation or a drain. A command
/// that succeeded before a signal reached it counts as a success.
fn judge(report: Report, is_cancelling: bool, is_taken_back: bool) -> End {
    let Report { end, was_stopped, was_told_of_drain, .. } = report;
    let has_failed = end.exit_code.is_some_and(|code| code != 0);
    let (cause, words) = match end.cause {
        Cause::TimedOut => return end,
        _ if was_stopped && is_cancelling => (Cause::Cancelled, "it was cancelled"),
        _ if was_stopped && is_taken_back => {
            (Cause::Drained, "it was stopped, since its VM is being taken back")
        }
        _ if was_stopped => (Cause::Drained, "its VM began to drain before it started"),
        Cause::Killed if is_taken_back => {
            (Cause::Drained, "it was killed as its VM was taken back")
        }
        _ if was_told_of_drain && has_failed => {
            (Cause::Drained, "it failed after it was told that its VM drains")
        }
        _ => return end,
    };
    // Keep what follows the first "; " of the reason, which says whether the log and outputs are complete.
    let lacks = end.reason.find("; ").map_or("", |at| &end.reason[at..]);
    End { cause, reason: format!("{words}{lacks}").into(), ..end }
}
