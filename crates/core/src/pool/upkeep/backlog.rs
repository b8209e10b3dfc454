//! Work that grows with the size of the pool, such as draining every VM. It is split into small steps, so that calls
//! can be served between them.
//!
//! The backlog is not stored. A new run schedules again whatever the pool's state still calls for.

use std::collections::VecDeque;
use std::mem::discriminant;

use crate::VmId;

/// One step concerns one VM or one job, which may have ended by the time that its step comes up.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    /// Rank and list this VM by the pool's new settings or policy.
    Relist(VmId),
    /// Count again how much headroom this VM provides.
    Recount(VmId),
    /// Block this VM's launch if its zone is no longer configured.
    CheckZone(VmId),
    /// Try to find a zone for this VM, whose launch is blocked, or another VM for its jobs.
    Replan(VmId),
    /// Park, unpark or fail the queued job with this serial, as the types and limits now require.
    CheckQueued(u64),
    /// Drain this VM, because the pool is shut down.
    Drain(VmId),
    /// Lift the hold on this VM.
    Lift(VmId),
    /// End the job with this serial, because the pool is shut down.
    End(u64),
}

#[derive(Debug, Default)]
pub(crate) struct Backlog {
    steps: VecDeque<Step>,
    /// Whether the last chores stopped because their allowance of work had run out.
    was_cut_short: bool,
}

impl Backlog {
    /// Whether there may be chores that should have been done already.
    pub(crate) fn is_behind(&self) -> bool {
        self.was_cut_short || self.has_steps()
    }

    pub(crate) fn was_cut_short(&self) -> bool {
        self.was_cut_short
    }

    pub(crate) fn has_steps(&self) -> bool {
        !self.steps.is_empty()
    }

    /// Adds steps of one kind. Those that are waiting already are not added twice.
    pub(crate) fn add(&mut self, steps: impl IntoIterator<Item = Step>) {
        let mut steps = steps.into_iter().peekable();
        // A new list of steps covers all the waiting steps of its kind, so it replaces them. `End` is the exception,
        // because a shutdown without force ends fewer jobs than one with force.
        if let Some(first) = steps.peek().filter(|first| !matches!(first, Step::End(_))) {
            self.steps.retain(|step| discriminant(step) != discriminant(first));
        }
        self.steps.extend(steps);
    }

    pub(crate) fn next_step(&mut self) -> Option<Step> {
        let step = self.steps.pop_front()?;
        if self.steps.is_empty() {
            self.steps.shrink_to_fit();
        }
        Some(step)
    }

    pub(crate) fn set_cut_short(&mut self, was_cut_short: bool) {
        self.was_cut_short = was_cut_short;
    }
}
