//! The record of one task, and of each attempt at it.
//!
//! These types are the stored format. Add a field only at the end of a struct and with `#[serde(default)]`, and never
//! rename a variant.

use std::time::Duration;

use fleetfit_core::{Job, JobId, Name, Resources, Timestamp, VmId};
use fleetfit_sizing::Size;
use serde::{Deserialize, Serialize};

use crate::StepEnd;
use crate::store::Blob;
use crate::warm::Warmth;

/// The exit code of a task that failed because of fleetfit or a VM, and not because of its command.
pub(crate) const NOT_ITS_OWN: u8 = 125;
/// The exit code of a cancelled task, as if SIGTERM had ended it.
pub(crate) const CANCELLED: u8 = 143;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum State {
    /// The task has no VM yet.
    #[default]
    Queued,
    /// The task's VM is booting, or its inputs are on their way there.
    Starting,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

impl State {
    pub const ALL: [Self; 6] = [
        Self::Queued,
        Self::Starting,
        Self::Running,
        Self::Succeeded,
        Self::Failed,
        Self::Cancelled,
    ];

    pub fn has_ended(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Cancelled)
    }
}

/// How many tasks are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts([u64; State::ALL.len()]);

impl Counts {
    pub fn of(&self, state: State) -> u64 {
        self.0[state as usize]
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    pub fn have_all_ended(&self) -> bool {
        State::ALL.iter().all(|state| state.has_ended() || self.of(*state) == 0)
    }

    pub(crate) fn add(&mut self, state: State, count: i64) {
        self.0[state as usize] = self.of(state).strict_add_signed(count);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Task {
    /// The task's index in its array. Zero for a task that is not in an array.
    pub index: u32,
    pub state: State,
    /// The task's attempts, oldest first. An attempt begins when the task's job has a VM that is ready.
    pub attempts: Vec<Attempt>,
    /// When the task ended. `None` until then.
    pub ended: Option<Timestamp>,
    /// The exit code that `fleetfit run` would give. `None` until the task has ended.
    pub exit_code: Option<u8>,
    /// Why the task ended, or why it is being tried again. This never quotes the command or names its files.
    pub reason: Name,
    pub(crate) job: Option<Box<HeldJob>>,
    /// Whether the task has been cancelled, but its command has yet to stop.
    pub(crate) is_cancelling: bool,
    /// How many of its `retries` the task has used since it was submitted or last rerun. `failures` is the same count
    /// for `retry_failed`.
    pub(crate) faults: u32,
    pub(crate) failures: u32,
    /// How many of the task's attempts are from before it was last rerun.
    pub(crate) earlier_attempts: u32,
    /// The state that only a warm task has. `None` for any other task.
    #[serde(default)]
    pub(crate) warmth: Option<Box<Warmth>>,
}

/// The live job that a task has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HeldJob {
    pub(crate) id: JobId,
    pub(crate) serial: u64,
    pub(crate) is_queued: bool,
}

impl From<&Job> for HeldJob {
    fn from(job: &Job) -> Self {
        Self { id: job.spec.id.clone(), serial: job.serial, is_queued: job.is_queued() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attempt {
    pub job_id: JobId,
    pub vm: VmId,
    /// When the attempt began, which is when its job had a VM that was ready.
    pub created: Timestamp,
    /// When the command started. `None` if that is not known.
    pub started: Option<Timestamp>,
    /// How many bytes of standard output, and of standard error, are in the store.
    pub log_sizes: [u64; 2],
    pub end: Option<Box<End>>,
    /// Names the attempt's folder on the VM and its objects in the store. It is unique, even after a restore.
    pub(crate) name: Name,
    /// The one boot of the VM in which the attempt may start. `None` until the executor is first told to start it.
    pub(crate) boot: Option<u64>,
    /// The VM's [`cost_reading`](fleetfit_core::Fleet::cost_reading) when the attempt began. `None` if the VM has no
    /// price.
    #[serde(default)]
    pub(crate) first_reading: Option<f64>,
    /// The resources that the attempt's job held, if sizing granted less than the task asked for.
    #[serde(default)]
    pub granted: Option<Resources>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct End {
    pub time: Timestamp,
    pub cause: Cause,
    /// The exit code that `fleetfit run` would give. `None` if the command was not seen to end.
    pub exit_code: Option<u8>,
    /// The cause, in words. This never quotes the command or names its files.
    pub reason: Name,
    /// Whatever else went wrong. This may name the task's files.
    pub detail: Name,
    /// The last step that began, counted from zero.
    pub step: u32,
    /// The peak memory use, in bytes.
    pub peak_memory: Option<u64>,
    pub cpu_time: Option<Duration>,
    /// Whether the end of the attempt's log is missing.
    pub is_log_cut: bool,
    /// Whether some or all of the outputs are missing.
    pub lacks_outputs: bool,
    /// The stored archive of the outputs or, for a task with a workspace, the stored `Receipt`.
    pub(crate) outputs: Option<Blob>,
    /// The result of each step that ran. Empty unless the task has a workspace.
    #[serde(default)]
    pub steps: Vec<StepEnd>,
    /// The attempt's share of its VM's bill. `None` if the VM has no price.
    #[serde(default)]
    pub cost: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Cause {
    Exited,
    /// The command was killed by a signal that fleetfit did not send.
    Killed,
    OutOfMemory,
    TimedOut,
    Cancelled,
    /// The VM is gone, has restarted, or is out of reach.
    VmLost,
    VmFault,
    /// The VM is draining, and the command was stopped, or failed after it was told of the drain.
    Drained,
    /// The command could not be started, and another VM would do no better.
    NotStarted,
}

impl Attempt {
    /// Whether the attempt was granted less than `asked`, and then ran out of memory or time, perhaps for that reason.
    /// The task then runs again with all that it asked for, and uses no retry.
    pub fn was_too_small(&self, asked: &Resources) -> bool {
        match (&self.granted, self.end.as_ref().map(|end| end.cause)) {
            (Some(granted), Some(Cause::OutOfMemory)) => {
                Size::of(granted).memory < Size::of(asked).memory
            }
            (Some(_), Some(Cause::TimedOut)) => true,
            _ => false,
        }
    }
}

impl Task {
    /// The attempt that is under way.
    pub(crate) fn attempt(&self) -> Option<&Attempt> {
        self.attempts.last().filter(|attempt| attempt.end.is_none())
    }

    pub(crate) fn attempt_mut(&mut self) -> Option<&mut Attempt> {
        self.attempts.last_mut().filter(|attempt| attempt.end.is_none())
    }

    /// The ends of the task's attempts since it was last rerun, newest first.
    pub(crate) fn recent_ends(&self) -> impl Iterator<Item = &End> {
        let recent = &self.attempts[self.earlier_attempts as usize..];
        recent.iter().rev().filter_map(|attempt| attempt.end.as_deref())
    }

    /// What the task's attempts have cost together. `None` until it has ended, and if none of their VMs had a price.
    pub fn cost(&self) -> Option<f64> {
        let costs = self.attempts.iter().filter_map(|attempt| attempt.end.as_ref()?.cost);
        self.ended.and(costs.reduce(|sum, cost| sum + cost))
    }

    /// The id of the task's live job.
    pub fn job_id(&self) -> Option<&JobId> {
        self.job.as_ref().map(|job| &job.id)
    }

    /// How many bytes the task's logs and outputs take in the store.
    pub(crate) fn stored_bytes(&self) -> u64 {
        let of = |it: &Attempt| it.end.as_ref().map_or(0, |end| end.output_bytes());
        self.attempts.iter().map(|it| it.log_sizes[0] + it.log_sizes[1] + of(it)).sum()
    }

    pub(crate) fn end(&mut self, state: State, exit_code: u8, reason: &str, now: Timestamp) {
        (self.state, self.exit_code, self.ended) = (state, Some(exit_code), Some(now));
        (self.reason, self.job, self.is_cancelling) = (reason.into(), None, false);
        if let Some(warmth) = &mut self.warmth {
            warmth.payload = None;
            if state == State::Cancelled && !warmth.why_stopped.is_empty() {
                self.reason = std::mem::take(&mut warmth.why_stopped);
            }
        }
    }
}

impl End {
    /// An end that has only a cause, a reason and a time, for an attempt of which nothing more is known.
    pub(crate) fn new(cause: Cause, reason: &str, time: Timestamp) -> Self {
        Self {
            time,
            cause,
            exit_code: None,
            reason: reason.into(),
            detail: Name::default(),
            step: 0,
            peak_memory: None,
            cpu_time: None,
            is_log_cut: false,
            lacks_outputs: false,
            outputs: None,
            steps: Vec::new(),
            cost: None,
        }
    }

    /// Whether the command ran and failed, with no fault of its VM and without being cancelled.
    pub(crate) fn is_own_failure(&self) -> bool {
        match self.cause {
            Cause::Exited => self.exit_code != Some(0),
            cause => matches!(cause, Cause::Killed | Cause::OutOfMemory | Cause::TimedOut),
        }
    }

    /// The size of the archive of the attempt's outputs.
    pub fn output_bytes(&self) -> u64 {
        self.outputs.as_ref().map_or(0, |blob| blob.size)
    }
}
