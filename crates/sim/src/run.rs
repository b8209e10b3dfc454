//! Simulates one policy on one trace.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{
    Change, Epoch, Fleet, Job, JobEvent, JobId, JobSpec, JobState, Marks, MoveEvent, Name,
    PoolChange, PoolSpec, Refusal, Retention, Shadows, Timestamp, VmEvent, VmId, limits,
};

use crate::jobs::{Jobs, job_id};
use crate::scenario::PARTS;
use crate::timeline::Timeline;
use crate::{Outcome, Scenario, Switched, Waiting};
use fleetfit_sizing::Size;
use fleetfit_trace::Trace;

/// Simulates a trace. `placed` is called with the index and VM of each job that is accepted, and the VM is
/// [`VmId::NONE`] if the job is queued. Fails only if the pool is invalid.
pub fn simulate(
    trace: &Trace,
    scenario: &Scenario,
    mut placed: impl FnMut(usize, VmId),
) -> Result<Outcome, Refusal> {
    if let Some(outcome) = crate::plain::simulate(trace, scenario, &mut placed) {
        return Ok(outcome);
    }
    let mut run = Run::new(trace, scenario)?;
    for (index, job) in trace.jobs.iter().enumerate() {
        run.advance(job.arrival);
        let later = (index + 1..trace.jobs.len())
            .take_while(|later| trace.jobs[*later].arrival - job.arrival <= limits::TOGETHER);
        let request = |index| run.jobs.request(index);
        let answer = run.fleet.place_among(
            request(index),
            run.jobs.terms(index),
            later.map(request),
            job.arrival,
        );
        answer.iter().for_each(|job| placed(index, job.vm));
        run.follow_placement(index, answer.ok());
        run.follow_events();
    }
    run.finish(scenario)?;
    let status = run.fleet.pools(run.now).remove(0);
    let Run { jobs, refused, waiting, waiting_by_part, timeline, switches, peak_price, .. } = run;
    Ok(Outcome {
        usage: status.usage,
        refused: refused + status.queued_jobs,
        waiting,
        moves: status.moves,
        resizing: jobs.sizer.map(|sizer| sizer.totals()),
        switches,
        timeline: timeline.means,
        peak_price,
        waiting_by_part,
    })
}

struct Run<'a> {
    trace: &'a Trace,
    jobs: Jobs<'a>,
    fleet: Fleet,
    now: Timestamp,
    start_delay: Duration,
    departures: BinaryHeap<Reverse<(Timestamp, usize)>>,
    /// The VMs that are starting, each with when it will be ready. Every VM takes equally long, so these are in order.
    booting: VecDeque<(Timestamp, VmId)>,
    move_time: Duration,
    /// The moves under way, in order, each with when it will be confirmed, its job and its new VM.
    moving: VecDeque<(Timestamp, JobId, VmId)>,
    refused: u64,
    waiting: Waiting,
    waiting_by_part: [u64; PARTS],
    timeline: Timeline,
    shadows: Option<Shadows>,
    switches: Vec<Switched>,
    price: u128,
    peak_price: u128,
}

impl<'a> Run<'a> {
    fn new(trace: &'a Trace, scenario: &'a Scenario) -> Result<Self, Refusal> {
        let (first, last) = trace.extent();
        let timeline = Timeline::new(first, last);
        // The pool exists one boot before the first job, so that its headroom is warm by then.
        let start_delay = scenario.start_delay;
        let now = first.before(start_delay);
        let mut fleet = Fleet::new(Retention::NONE);
        fleet.begin("simulation", Epoch(0), now);
        fleet.configure(&[scenario.pool()], now)?;
        let (move_time, (departures, booting, moving, waiting)) =
            (scenario.move_time, Default::default());
        let shadows =
            fleet.view_for_shadows(&scenario.spec.name, now).map(|view| Shadows::new(&view));
        let mut run = Self {
            trace,
            jobs: Jobs::new(trace, scenario),
            refused: 0,
            waiting_by_part: [0; PARTS],
            fleet,
            now,
            start_delay,
            departures,
            booting,
            move_time,
            moving,
            waiting,
            timeline,
            shadows,
            switches: Vec::new(),
            price: 0,
            peak_price: 0,
        };
        run.follow_events();
        Ok(run)
    }

    fn advance(&mut self, until: Timestamp) {
        while self.step(until) {}
        self.move_clock(until);
    }

    /// Does the next thing that is due by `until`, if there is one.
    fn step(&mut self, until: Timestamp) -> bool {
        let departure = self.departures.peek().map(|Reverse((at, _))| *at);
        let boot = self.booting.front().map(|(at, _)| *at);
        let due = [
            departure,
            boot,
            self.moving.front().map(|(at, ..)| *at),
            self.fleet.next_deadline(self.now),
        ];
        let next = due.into_iter().flatten().min().unwrap_or(Timestamp::MAX);
        // A review of the `auto` rules runs only if something else is still to come, or the simulation would never end.
        let review = self.shadows.as_ref().map(|shadows| shadows.next_review().max(self.now));
        if let Some(now) =
            review.filter(|at| *at < next && *at <= until && next.min(until) < Timestamp::MAX)
        {
            self.review(now);
            return true;
        }
        let Some(now) = Some(next).filter(|at| *at <= until && *at < Timestamp::MAX) else {
            return false;
        };
        self.move_clock(now);
        if departure == Some(now)
            && let Some(Reverse((_, index))) = self.departures.pop()
        {
            self.end(index);
        } else if let Some((_, vm)) = self.booting.pop_front_if(|(at, _)| *at == now) {
            self.fleet.vm_ready(vm, Name::default(), now);
        } else if let Some((_, job, vm)) = self.moving.pop_front_if(|(at, ..)| *at == now) {
            // The job may have ended meanwhile.
            _ = self.fleet.confirm_move(&job, vm, None, now);
        } else {
            self.fleet.tick(now);
        }
        self.follow_events();
        true
    }

    /// Lets `auto` review the pool's rules and switch them, as the daemon does in the background.
    fn review(&mut self, now: Timestamp) -> Option<()> {
        self.move_clock(now);
        let shadows = self.shadows.as_mut()?;
        let advice = shadows.review(&self.fleet.view_for_shadows(shadows.pool(), now)?)?;
        let seconds = || (now - self.trace.extent().0).as_secs_f64();
        let switches = advice
            .switches()
            .iter()
            .map(|it| Switched { seconds: seconds(), reason: it.reason.clone() });
        self.switches.extend(switches);
        self.fleet.take_advice(advice, now);
        self.follow_events();
        Some(())
    }

    /// Runs until the last jobs have ended and their idle VMs have closed. Headroom is removed once the
    /// jobs have ended.
    fn finish(&mut self, scenario: &Scenario) -> Result<(), Refusal> {
        while (!self.departures.is_empty() || self.has_waiting_jobs()) && self.step(Timestamp::MAX)
        {
        }
        self.shadows = None;
        self.fleet.configure(&[PoolSpec { headroom: None, ..scenario.pool() }], self.now)?;
        self.follow_events();
        while self.step(Timestamp::MAX) {}
        Ok(())
    }

    fn has_waiting_jobs(&self) -> bool {
        self.fleet
            .pools(self.now)
            .iter()
            .any(|pool| pool.jobs > pool.queued_jobs || pool.first_queued.is_some())
    }

    /// Responds to the fleet's events as the cloud and the jobs' owners would.
    fn follow_events(&mut self) {
        loop {
            let needs_an_answer = |change: &Change| match change {
                Change::Vm(event, _) => matches!(event, VmEvent::Opened | VmEvent::Closed),
                Change::Job(JobEvent::Placed, job) => {
                    job.state == JobState::Running && has_moved(job)
                }
                Change::Pool(_, PoolChange::Move(event, _)) => *event == MoveEvent::Asked,
                change => matches!(change, Change::Job(JobEvent::Running, _)),
            };
            let changes: Vec<_> = self
                .fleet
                .drain_events()
                .inspect(|event| self.shadows.iter_mut().for_each(|shadows| shadows.follow(event)))
                .map(|event| event.change)
                .filter(needs_an_answer)
                .collect();
            if changes.is_empty() {
                return;
            }
            for change in changes {
                let launched = self.fleet.play_ideal_cloud(&change, self.now);
                self.booting.extend(launched.map(|vm| (self.now + self.start_delay, vm)));
                match change {
                    Change::Vm(VmEvent::Opened, view) => {
                        self.price += view.vm.vm_type.price.nanos();
                        self.peak_price = self.peak_price.max(self.price);
                    }
                    Change::Vm(_, view) => self.price -= view.vm.vm_type.price.nanos(),
                    Change::Pool(_, PoolChange::Move(_, asked)) => {
                        let id = asked.job.spec.id.clone();
                        self.moving.push_back((self.now + self.move_time, id, asked.vm));
                    }
                    Change::Job(_, job) => {
                        self.start(job.spec.id.as_str().parse().expect("an index"), &job)
                    }
                    _ => {}
                }
            }
        }
    }

    /// Handles the answer to a placement. `job` is `None` if the job was refused.
    fn follow_placement(&mut self, index: usize, job: Option<Arc<Job>>) {
        match job {
            None => self.refused += 1,
            Some(job) if job.state == JobState::Running && !has_moved(&job) => {
                self.start(index, &job)
            }
            Some(job) if job.is_queued() => {
                self.jobs.sizer.iter_mut().for_each(|it| it.note_queued(index))
            }
            Some(_) => {}
        }
    }

    /// Ends a job's run. With measured sizing, this takes the same steps as the daemon does when a task
    /// ends, in the same order.
    fn end(&mut self, index: usize) {
        let (id, now) = (job_id(index), self.now);
        let Some(sizer) = &mut self.jobs.sizer else {
            self.fleet.release(&id, now).expect("it was placed");
            return;
        };
        let runs_again =
            sizer.end(index, &self.fleet.job(&id).expect("it was placed").spec.resources);
        for queued in sizer.first_queued() {
            let (id, grant) = (job_id(queued), sizer.grant(queued));
            let is_far =
                |job: Arc<Job>| Size::of(&job.spec.resources).is_far_from(Size::of(&grant));
            if self.fleet.job(&id).is_ok_and(is_far) {
                self.fleet.resize_queued(&id, grant, now);
            }
        }
        let (jobs, mut answer) = (&self.jobs, None);
        self.fleet.release_before(&id, now, |fleet| {
            let place = || {
                fleet.place_among(
                    jobs.request(index),
                    jobs.terms(index),
                    std::iter::empty::<JobSpec>(),
                    now,
                )
            };
            answer = runs_again.then(place);
        });
        answer.into_iter().for_each(|answer| self.follow_placement(index, answer.ok()));
    }

    fn start(&mut self, index: usize, job: &Job) {
        let (wait, own) = (self.now - job.created, &self.trace.jobs[index]);
        let time = self.jobs.sizer.as_mut().map(|sizer| sizer.start(index, &job.spec.resources));
        self.departures
            .push(Reverse((self.now + time.unwrap_or(own.departure - own.arrival), index)));
        if !wait.is_zero() {
            self.waiting_by_part[index * PARTS / self.trace.jobs.len()] += 1;
            self.waiting.jobs += 1;
            self.waiting.queued_jobs += u64::from(job.marks.has(Marks::QUEUED));
            self.waiting.total_seconds += wait.as_secs_f64();
            self.waiting.max_seconds = self.waiting.max_seconds.max(wait.as_secs_f64());
        }
    }

    fn move_clock(&mut self, now: Timestamp) {
        self.timeline.advance(now, |at| self.fleet.pools(at).remove(0).usage);
        self.now = now;
    }
}

fn has_moved(job: &Job) -> bool {
    !job.reason.is_empty() || job.marks.has(Marks::QUEUED)
}
