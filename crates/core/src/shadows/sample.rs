//! Chooses which of a pool's jobs its shadows see. They see every job of a small pool, and one job in 2, 4, 8 or more
//! of a larger pool.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{PoolView, Step};
use crate::{Job, JobId, JobSpec, Rules, Timestamp};

/// The most live jobs in all the shadows of one pool together.
const MAX_RECORDS: usize = 1 << 17;
const MAX_JOBS: usize = 8192;
/// The most arrivals and ends of jobs a second, in all the shadows of one pool together.
const MAX_RATE: f64 = 5_000.0;
const MAX_LEVEL: u32 = 40;

pub(super) struct Sample {
    /// A job is in the sample if a hash of its serial begins with this many zero bits. So level 3 has one job in 8.
    level: u32,
    /// The arrival time of each live job in the sample, by serial.
    live: BTreeMap<u64, Timestamp>,
    /// The arrivals and ends of jobs that the shadows have not yet seen.
    pub(super) steps: Vec<(Timestamp, Step)>,
    /// Whether a step was dropped because the sample was full.
    has_overflowed: bool,
    most_jobs: usize,
    most_rate: f64,
    /// How many steps may still come in a burst, beyond `most_rate`.
    credit: f64,
    /// The number of steps, and of seconds, since the last check of whether the sample could be larger.
    lately: (f64, f64),
    /// The seconds that the sample's jobs have run since [`Sample::take_job_seconds`], and the time up to which they
    /// are counted.
    job_seconds: (f64, Timestamp),
}

impl Sample {
    /// A sample at `level` or higher, for this many shadows. Its first steps are the arrivals of the live jobs.
    pub(super) fn new(view: &PoolView, shadows: usize, level: u32) -> Self {
        let most_jobs = MAX_JOBS.min(MAX_RECORDS / shadows);
        // The level depends only on the serial, so only the jobs that are in the sample need to be read.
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

    /// Takes the newest record of a job, and adds a step if a sampled job has got a VM or has left it.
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

    /// How many real jobs each job in the sample stands for.
    pub(super) fn weight(&self) -> f64 {
        f64::from(self.level).exp2()
    }

    /// Counts the steps that came in `seconds` against the allowed rate. If they were too many, returns the least level
    /// for a new and smaller sample.
    pub(super) fn higher_level(&mut self, seconds: f64) -> Option<u32> {
        let (steps, allowed) = (self.steps.len() as f64, self.most_rate * seconds);
        self.credit = (self.credit + allowed - steps).min(2.0 * self.most_jobs as f64);
        self.lately = (self.lately.0 + steps, self.lately.1 + seconds);
        (self.credit < 0.0 || self.has_overflowed)
            .then(|| self.level_for(steps, allowed).max(self.level + 1))
    }

    /// A lower level, for a larger sample, if the shadows could have followed many more jobs for at least `patience`.
    pub(super) fn lower_level(&mut self, patience: Duration) -> Option<u32> {
        if self.level == 0 || self.lately.1 < patience.as_secs_f64() {
            return None;
        }
        let (steps, seconds) = std::mem::take(&mut self.lately);
        let allowed = self.most_rate * seconds;
        (8.0 * steps < allowed && 8 * self.live.len() < self.most_jobs)
            .then(|| self.level_for(steps, allowed).min(self.level - 1))
    }

    /// The level at which there would have been at most half of the `allowed` steps, given `steps` at the current
    /// level.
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

    /// The total seconds that the sample's live jobs have run.
    pub(super) fn ages(&self, now: Timestamp) -> f64 {
        self.live.values().map(|since| (now - *since).as_secs_f64()).sum()
    }
}

/// The highest level at which a job is in the sample. The hash is the mixing function of `SplitMix64`.
fn level_of(serial: u64) -> u32 {
    let mix = |bits: u64, shift: u32, factor: u64| (bits ^ (bits >> shift)).wrapping_mul(factor);
    let bits = mix(mix(serial, 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb);
    bits.leading_zeros().min(MAX_LEVEL)
}
