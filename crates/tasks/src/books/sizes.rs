//! Sizes tasks by what earlier ones used, in the pools that have `sizing = "measured"`.

use fleetfit_core::{Fleet, Name, PoolSpec, Quantity, Timestamp};
use fleetfit_sizing::{History, Machines, QUEUED_JOBS_TO_RESIZE, Size, Use};

use super::classes::ClassKey;
use super::index::lane_key;
use super::{Books, TaskKey};
use crate::{Attempt, Cause, Request, Task};

pub(super) struct MeasuredPool {
    /// The label that gives a task's class.
    class_label: Name,
    machines: Machines,
}

impl Books {
    /// Sets which pools size their tasks by measurement. The histories of other pools' classes are kept.
    pub fn set_measured_pools(&mut self, pools: &[PoolSpec]) {
        let measured = |spec: &PoolSpec| {
            let (class_label, machines) =
                (spec.policy.class_label.clone(), Machines::new(&spec.vm_types));
            (spec.name.clone(), MeasuredPool { class_label, machines })
        };
        self.measured = pools.iter().map(measured).collect();
    }

    /// The size for a task's next attempt. A task whose command has ever failed gets all that it asked for, so that
    /// sizing cannot make it fail again.
    pub(super) fn size_for(&self, request: &Request, task: &Task) -> Size {
        let asked = Size::of(&request.job.resources);
        let has_failed = task.attempts.iter().flat_map(|it| &it.end).any(|it| it.is_own_failure());
        let class = self.class_of(request).filter(|_| !request.exact_size && !has_failed);
        let grant = |(key, machines)| Some(self.classes.history(&key)?.grant(asked, machines));
        class.and_then(grant).unwrap_or(asked)
    }

    /// Learns from a task's last attempt, which has just ended on its VM.
    pub(super) fn learn_size(&mut self, key: TaskKey, fleet: &mut Fleet, now: Timestamp) {
        let given = self.submissions[&key.serial].given().clone();
        let Some((class, _)) = self.class_of(&given.request) else { return };
        let Some(attempt) = self.task(key).attempts.last() else { return };
        let asked = Size::of(&given.request.job.resources);
        let granted = attempt.granted.as_ref().map_or(asked, Size::of);
        let Some(lesson) = lesson(attempt, asked, granted) else { return };
        let change = |history: &mut History| match lesson {
            Lesson::Used(used) => history.learn(asked, granted, used),
            Lesson::Outgrown => history.forget(),
        };
        self.classes.edit(class, change, fleet, now);
        self.resize_queued(key, fleet, now);
    }

    /// Resizes the first queued jobs in this task's lane, from the latest history. The tasks of a large array all queue
    /// before the first one ends, so without this they would gain nothing from its measurements.
    fn resize_queued(&mut self, like: TaskKey, fleet: &mut Fleet, now: Timestamp) {
        let lane = self.index.lanes.get(&lane_key(&self.submissions[&like.serial]));
        for serial in lane.iter().flat_map(|lane| &lane.queued_jobs).take(QUEUED_JOBS_TO_RESIZE) {
            let key = self.index.jobs[serial];
            let (request, task) = (&self.submissions[&key.serial].given().request, self.task(key));
            let job = task.job_id().and_then(|id| fleet.job(id).ok());
            let size = self.size_for(request, task);
            if let Some(job) = job.filter(|job| job.serial == *serial)
                && Size::of(&job.spec.resources).is_far_from(size)
            {
                fleet.resize_queued(&job.spec.id, size.within(&request.job.resources), now);
            }
        }
    }

    /// A task's class, and its pool's VM types. `None` if the pool does not measure, or if the task has no class or is
    /// a game server.
    fn class_of(&self, request: &Request) -> Option<(ClassKey, &Machines)> {
        let (job, pool) = (&request.job, self.measured.get(&request.job.pool)?);
        let class = job.labels.get(&pool.class_label).filter(|_| request.warm.is_none())?;
        Some((ClassKey::new(job.team(), &job.pool, class, &job.resources), &pool.machines))
    }
}

enum Lesson {
    Used(Use),
    /// The task needed more memory than its class had shown.
    Outgrown,
}

/// What an ended attempt shows about its class's needs. `None` if it shows nothing, as when it was cancelled.
fn lesson(attempt: &Attempt, asked: Size, granted: Size) -> Option<Lesson> {
    let end = attempt.end.as_ref()?;
    let time = end.time - attempt.started?;
    let needs_all = Lesson::Used(Use::new(None, None, time));
    match end.cause {
        Cause::Exited if end.exit_code == Some(0) => {
            let cpus = end.cpu_time.map(|cpu_time| cpu_time.div_duration_f64(time));
            let cpu = cpus.filter(|it| it.is_finite()).map(|it| (1000.0 * it).ceil() as u64);
            let memory = end.peak_memory.map(|bytes| bytes.saturating_mul(1000));
            let [cpu, memory] = [cpu, memory].map(|millis| millis.map(Quantity::from_millis));
            Some(Lesson::Used(Use::new(cpu, memory, time)))
        }
        Cause::OutOfMemory if granted.memory < asked.memory => Some(Lesson::Outgrown),
        Cause::OutOfMemory => Some(needs_all),
        _ if granted == asked => None,
        Cause::TimedOut => Some(needs_all),
        // A program may see its memory limit and give up by itself, as Java does when its heap reaches a quarter of the
        // limit. So a failure at a quarter or more of the grant counts as needing the whole request. Otherwise the
        // class would go on failing.
        _ if end.is_own_failure() => {
            let is_small = |peak: u64| peak.saturating_mul(4000) < granted.memory.millis();
            Some(needs_all).filter(|_| !end.peak_memory.is_some_and(is_small))
        }
        _ => None,
    }
}
