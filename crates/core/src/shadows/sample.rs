//! Which of a pool's jobs its shadows see: all of a small pool's, and one in 2, 4, 8... of a larger one's.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{PoolView, Step};
use crate::{Job, JobId, JobSpec, Rules, Timestamp};

/// Live jobs in all the shadows of one pool together.
const MAX_RECORDS: usize = 1 << 17;
const MAX_JOBS: usize = 8192;
/// Arrivals and ends a second, likewise.
const MAX_RATE: f64 = 5_000.0;
const MAX_LEVEL: u32 = 40;

pub(super) struct Sample {
    /// A job is in it if a hash of its serial begins with this many zero bits.
    level: u32,
    /// The live jobs that are in it, by serial, with when each arrived.
    live: BTreeMap<u64, Timestamp>,
    /// What the shadows have not yet seen.
    pub(super) steps: Vec<(Timestamp, Step)>,
    /// A step was dropped for lack of room.
    has_overflowed: bool,
    most_jobs: usize,
    most_rate: f64,
    /// The steps that may come at once, beyond that rate.
    credit: f64,
    /// The steps since it was last judged too thin or not, and the seconds in which they came.
    lately: (f64, f64),
    /// The time that its jobs have run since that was last taken, and up to when it is counted.
    job_seconds: (f64, Timestamp),
}

impl Sample {
    /// Its first steps are the arrivals of the live jobs. `level` is the least that it may have.
    pub(super) fn new(view: &PoolView, shadows: usize, level: u32) -> Self {
        let most_jobs = MAX_JOBS.min(MAX_RECORDS / shadows);
        // Their serials are at hand, and only the jobs that turn out to be in it need be read.
        let above = |level| {
            let jobs = view.jobs.iter().filter(move |(serial, _)| level_of(*serial) >= level);
            jobs.map(|(_, job)| job.whole()).filter(|job| !job.is_queued())
        };
        let mut counts = [0; MAX_LEVEL as usize + 1];
        above(level).for_each(|job| counts[level_of(job.serial) as usize] += 1);
        let fits =
            |level: &u32| counts[*level as usize..].iter().sum::<usize>() <= most_jobs * 3 / 4;
        let mut sample = Self {
            level: (level..MAX_LEVEL).find(fits).unwrap_or(MAX_LEVEL),
            live: BTreeMap::new(),
            steps: Vec::new(),
            has_overflowed: false,
            most_jobs,
            most_rate: MAX_RATE / shadows as f64,
            credit: 2.0 * most_jobs as f64,
            lately: (0.0, 0.0),
            job_seconds: (0.0, view.time),
        };
        above(sample.level).for_each(|job| sample.follow(&job, view.time));
        sample
    }

    /// Takes the newest record of a job.
    pub(super) fn follow(&mut self, job: &Job, now: Timestamp) {
        let is_placed = job.state.is_live() && !job.is_queued();
        if level_of(job.serial) < self.level || is_placed == self.live.contains_key(&job.serial) {
            return;
        }
        self.has_overflowed |=
            self.steps.len() >= 2 * self.most_jobs || self.live.len() > self.most_jobs;
        if self.has_overflowed {
            return;
        }
        self.count_until(now);
        let id = JobId::new(&job.serial.to_string()).expect("a number is a valid id");
        if is_placed {
            self.live.insert(job.serial, job.created);
            let rules = job.spec.rules.as_deref().map(|it| Rules { lease: None, ..it.clone() });
            let rules = rules.filter(|rules| *rules != Rules::default()).map(Arc::new);
            let spec = JobSpec { id, rules, request_id: Default::default(), ..job.spec.clone() };
            self.steps.push((now, Step::Arrive(spec)));
        } else {
            self.live.remove(&job.serial);
            self.steps.push((now, Step::End(id)));
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.has_overflowed || self.steps.len() >= self.most_jobs
    }

    /// How many jobs each of its own stands for.
    pub(super) fn weight(&self) -> f64 {
        f64::from(self.level).exp2()
    }

    /// Charges for the steps that came in `seconds`. If they were too many, it returns the least level for a new sample.
    pub(super) fn higher_level(&mut self, seconds: f64) -> Option<u32> {
        let (steps, allowed) = (self.steps.len() as f64, self.most_rate * seconds);
        self.credit = (self.credit + allowed - steps).min(2.0 * self.most_jobs as f64);
        self.lately = (self.lately.0 + steps, self.lately.1 + seconds);
        (self.credit < 0.0 || self.has_overflowed)
            .then(|| self.level_for(steps, allowed).max(self.level + 1))
    }

    /// The same if it could have followed many more, over at least `patience`.
    pub(super) fn lower_level(&mut self, patience: Duration) -> Option<u32> {
        if self.level == 0 || self.lately.1 < patience.as_secs_f64() {
            return None;
        }
        let (steps, seconds) = std::mem::take(&mut self.lately);
        let allowed = self.most_rate * seconds;
        (8.0 * steps < allowed && 8 * self.live.len() < self.most_jobs)
            .then(|| self.level_for(steps, allowed).min(self.level - 1))
    }

    /// At which those steps would have been at most half of what is allowed.
    fn level_for(&self, steps: f64, allowed: f64) -> u32 {
        (f64::from(self.level) + (2.0 * steps / allowed.max(1.0)).log2().ceil()) as u32
    }

    fn count_until(&mut self, now: Timestamp) {
        let (seconds, counted) = &mut self.job_seconds;
        *seconds += self.live.len() as f64 * (now - std::mem::replace(counted, now)).as_secs_f64();
    }

    pub(super) fn take_job_seconds(&mut self, now: Timestamp) -> f64 {
        self.count_until(now);
        std::mem::take(&mut self.job_seconds.0)
    }

    /// When a live job arrived, by the id that it has in the shadows.
    pub(super) fn arrival(&self, id: &JobId) -> Option<Timestamp> {
        self.live.get(&id.as_str().parse().ok()?).copied()
    }

    /// For how long its live jobs have run, in all.
    pub(super) fn ages(&self, now: Timestamp) -> f64 {
        self.live.values().map(|since| (now - *since).as_secs_f64()).sum()
    }
}

/// The highest level at which the job is in a sample. The mix is SplitMix64's.
fn level_of(serial: u64) -> u32 {
    let mix = |bits: u64, shift: u32, factor: u64| (bits ^ (bits >> shift)).wrapping_mul(factor);
    let bits = mix(mix(serial, 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb);
    bits.leading_zeros().min(MAX_LEVEL)
}
