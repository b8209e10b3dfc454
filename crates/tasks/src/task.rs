//! The record of one task, and of each attempt at it.
//!
//! These are the stored format. Add a field only at the end of a struct and with `#[serde(default)]`, and
//! never rename a variant.

use std::time::Duration;

use fleetfit_core::{Job, JobId, Name, Resources, Timestamp, VmId};
use fleetfit_sizing::Size;
use serde::{Deserialize, Serialize};

use crate::StepEnd;
use crate::store::Blob;
use crate::warm::Warmth;

/// The exit code of a task that fleetfit or a VM has failed.
pub(crate) const NOT_ITS_OWN: u8 = 125;
/// That of one that was cancelled, as if by SIGTERM.
pub(crate) const CANCELLED: u8 = 143;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum State {
    /// It has no VM yet.
    #[default]
    Queued,
    /// Its VM is booting, or its inputs are on their way there.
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
    /// In its array. Zero for a task that is in none.
    pub index: u32,
    pub state: State,
    /// Oldest first. One begins when the task's job has a VM that is ready.
    pub attempts: Vec<Attempt>,
    /// `None` until it has ended.
    pub ended: Option<Timestamp>,
    /// By the rules of `fleetfit run`. `None` until it has ended.
    pub exit_code: Option<u8>,
    /// Why it ended, or why it is tried again. It has nothing of the command or its files.
    pub reason: Name,
    pub(crate) job: Option<Box<HeldJob>>,
    /// It has been cancelled, and its command has yet to stop.
    pub(crate) is_cancelling: bool,
    /// The retries that it has used, of each kind, since it was submitted or last told to run again.
    pub(crate) faults: u32,
    pub(crate) failures: u32,
    /// How many of its attempts are from before it was last told to run again.
    pub(crate) earlier_attempts: u32,
    /// `None` unless it is a warm task.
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
    /// When its job had a VM that was ready.
    pub created: Timestamp,
    /// When its command started. `None` if that is not known.
    pub started: Option<Timestamp>,
    /// How many bytes of its standard output and error are in the store.
    pub log_sizes: [u64; 2],
    pub end: Option<Box<End>>,
    /// Names its folder on the VM and its objects in the store. No other has it, even after a restore.
    pub(crate) name: Name,
    /// The boot of its VM in which it may start. `None` until the executor is first told to start it.
    pub(crate) boot: Option<u64>,
    /// The [`cost_reading`](fleetfit_core::Fleet::cost_reading) of its VM when it began. `None` if that VM has no price.
    #[serde(default)]
    pub(crate) first_reading: Option<f64>,
    /// What its job held, if that was less than the task asked for.
    #[serde(default)]
    pub granted: Option<Resources>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct End {
    pub time: Timestamp,
    pub cause: Cause,
    /// By the rules of `fleetfit run`. `None` if the command was not seen to end.
    pub exit_code: Option<u8>,
    /// The cause in words, with nothing of the command or its files.
    pub reason: Name,
    /// Whatever else went wrong. This may name the task's files.
    pub detail: Name,
    /// The last step that began, counted from zero.
    pub step: u32,
    /// In bytes.
    pub peak_memory: Option<u64>,
    pub cpu_time: Option<Duration>,
    /// The end of its log is missing.
    pub is_log_cut: bool,
    /// Some or all of the paths to fetch are missing.
    pub lacks_outputs: bool,
    /// The archive of its outputs or, for a task with a workspace, its receipt.
    pub(crate) outputs: Option<Blob>,
    /// Empty unless the task has a workspace.
    #[serde(default)]
    pub steps: Vec<StepEnd>,
    /// Its share of its VM's bill. `None` if that VM has no price.
    #[serde(default)]
    pub cost: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Cause {
    Exited,
    /// By a signal that fleetfit did not send.
    Killed,
    OutOfMemory,
    TimedOut,
    Cancelled,
    /// The VM is gone, has restarted, or is out of reach.
    VmLost,
    VmFault,
    /// The VM drains, and the command was stopped, or failed after it was told so.
    Drained,
    /// It could not be started, and another VM would do no better.
    NotStarted,
}

impl Attempt {
    /// Whether it was granted less than `asked`, and ended in a way that this may have caused. Its task then runs
    /// again with all that it asked for, and uses no retry.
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

    /// The ends of its attempts since it was last told to run again, newest first.
    pub(crate) fn recent_ends(&self) -> impl Iterator<Item = &End> {
        let recent = &self.attempts[self.earlier_attempts as usize..];
        recent.iter().rev().filter_map(|attempt| attempt.end.as_deref())
    }

    /// What its attempts have cost together. `None` until it has ended, and if none of their VMs had a price.
    pub fn cost(&self) -> Option<f64> {
        let costs = self.attempts.iter().filter_map(|attempt| attempt.end.as_ref()?.cost);
        self.ended.and(costs.reduce(|sum, cost| sum + cost))
    }

    /// The id of its live job.
    pub fn job_id(&self) -> Option<&JobId> {
        self.job.as_ref().map(|job| &job.id)
    }

    /// What its logs and outputs take in the store.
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
    /// For an attempt of which nothing more is known.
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

    /// The size of the archive of its outputs.
    pub fn output_bytes(&self) -> u64 {
        self.outputs.as_ref().map_or(0, |blob| blob.size)
    }
}
