//! Learns from finished jobs how long new jobs will run, and how far to trust that forecast.
//!
//! A *hint* is a job's `expected_duration`. A forecast's *doubt* is its uncertainty; see [`Forecast::doubt`].
//!
//! Durations span orders of magnitude, so everything here is in the logarithm of seconds.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Forecast, Job, JobSpec, Timestamp, limits};

/// About how many recent jobs an estimate for the whole pool rests on. `CLASS_MEMORY` is the same for one class.
const POOL_MEMORY: f64 = 1000.0;
const CLASS_MEMORY: f64 = 100.0;
/// How many jobs must have finished before a duration is forecast without a hint.
const ENOUGH: f64 = 10.0;
/// The doubt of a hint before any job has finished. It is also the least doubt of a forecast without a hint.
const PRIOR_DOUBT: f64 = 0.5;
/// When there are this many classes, the half whose jobs ended longest ago is forgotten.
const MAX_CLASSES: usize = 2048;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Forecaster {
    /// How the durations of jobs have compared with their hints.
    hinted: Fit,
    /// The durations of all jobs.
    all: Fit,
    /// By the hash of each class of job: the durations of its jobs, and when one of them last ended.
    classes: BTreeMap<u64, (Fit, Timestamp)>,
}

impl Forecaster {
    /// When a job that starts now is expected to end. `None` if the job has no hint and too few jobs have finished.
    pub(super) fn forecast(
        &self,
        job: &JobSpec,
        class_label: &str,
        now: Timestamp,
    ) -> Option<Forecast> {
        let (log, doubt) = match job.expected_duration {
            Some(hint) => self.hinted.predict(log_seconds(hint)),
            None => {
                let class = class(job, class_label).and_then(|class| self.classes.get(&class));
                let mut fits = class.map(|(fit, _)| fit).into_iter().chain([&self.all]);
                let fit = fits.find(|fit| fit.count >= ENOUGH)?;
                (fit.y, fit.yy.sqrt().max(PRIOR_DOUBT))
            }
        };
        let duration = Duration::from_secs_f64(log.exp().min(limits::DURATION.as_secs_f64()));
        Some(Forecast { end: now + duration, doubt: doubt as f32, is_long: log > self.all.y })
    }

    /// Learns from a job that its caller has just released.
    pub(super) fn learn(&mut self, job: &Job, class_label: &str, now: Timestamp) {
        let log = log_seconds(now - job.created);
        self.all.add(0.0, log, POOL_MEMORY);
        if let Some(hint) = job.spec.expected_duration {
            self.hinted.add(log_seconds(hint), log, POOL_MEMORY);
        }
        let Some(class) = class(&job.spec, class_label) else { return };
        let (fit, last) = self.classes.entry(class).or_default();
        fit.add(0.0, log, CLASS_MEMORY);
        *last = now;
        if self.classes.len() >= MAX_CLASSES {
            let mut times: Vec<_> = self.classes.values().map(|(_, last)| *last).collect();
            let median = *times.select_nth_unstable(MAX_CLASSES / 2).1;
            self.classes.retain(|_, (_, last)| *last > median);
        }
    }
}

/// Moving means and covariances of `(x, y)` pairs, from which a least-squares line follows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Fit {
    count: f64,
    x: f64,
    y: f64,
    xx: f64,
    xy: f64,
    yy: f64,
}

impl Fit {
    fn add(&mut self, x: f64, y: f64, memory: f64) {
        self.count = (self.count + 1.0).min(memory);
        let (weight, dx, dy) = (1.0 / self.count, x - self.x, y - self.y);
        self.x += weight * dx;
        self.y += weight * dy;
        for (moment, product) in
            [(&mut self.xx, dx * dx), (&mut self.xy, dx * dy), (&mut self.yy, dy * dy)]
        {
            *moment = (1.0 - weight) * (*moment + weight * product);
        }
    }

    /// The expected `y` for this `x`, and its error. The slope starts at 1, which trusts a hint fully, and falls to 0
    /// if hints predict nothing. The intercept corrects hints that are always too high or too low.
    fn predict(&self, x: f64) -> (f64, f64) {
        let prior = 1.0 / (self.count + 1.0);
        let slope = ((self.xy + prior) / (self.xx + prior)).clamp(0.0, 1.0);
        let residual = (self.yy - 2.0 * slope * self.xy + slope * slope * self.xx).max(0.0);
        (self.y + slope * (x - self.x), (residual + prior * PRIOR_DOUBT * PRIOR_DOUBT).sqrt())
    }
}

fn log_seconds(span: Duration) -> f64 {
    span.as_secs_f64().max(1e-6).ln()
}

/// The FNV-1a hash of the job's class. These hashes are stored, so the standard hasher, which may change between
/// builds, would not do.
fn class(job: &JobSpec, label: &str) -> Option<u64> {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    Some(job.labels.get(label)?.bytes().fold(0xcbf2_9ce4_8422_2325, step))
}
