//! Cloud gaming: sessions that share GPUs, with an evening peak each day.

use std::f64::consts::TAU;
use std::time::Duration;

use fleetfit_core::{Resources, Timestamp};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

use super::Workload;
use fleetfit_trace::TraceBuilder;

const DAY: f64 = 86_400.0;
/// The busiest hour's arrival rate is this share above the mean, and the quietest hour's is as far below it.
const SWING: f64 = 0.75;
const PEAK_HOUR: f64 = 21.0;
/// The spread of session lengths within a kind of game, and of hints about them, as log-normal σ.
const LENGTH_SPREAD: f64 = 0.7;
const HINT_SPREAD: f64 = 0.25;

/// The kinds of game, each with its name, share of sessions, demand and median length in minutes. The
/// figures are invented.
const GAMES: [(&str, f64, &str, f64); 5] = [
    ("puzzle", 0.30, "cpu=500m,memory=2Gi,gpu=0.1", 15.0),
    ("arcade", 0.25, "cpu=1,memory=4Gi,gpu=0.2", 25.0),
    ("shooter", 0.22, "cpu=2,memory=8Gi,gpu=0.35", 40.0),
    ("strategy", 0.13, "cpu=3,memory=8Gi,gpu=0.25", 100.0),
    ("open-world", 0.10, "cpu=4,memory=16Gi,gpu=0.6", 80.0),
];

/// An endless stream of sessions, in order of arrival.
pub struct Gaming {
    rng: Xoshiro256PlusPlus,
    per_second: f64,
    now: f64,
    games: Vec<(&'static str, f64, Resources, f64)>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GamingJob {
    pub arrival: Timestamp,
    pub duration: Duration,
    /// A duration hint: `duration` with a moderate random error.
    pub expected_duration: Duration,
    pub class: &'static str,
    pub demand: Resources,
}

impl Gaming {
    /// The VM that these sessions are sized for, which is the daemon's default.
    pub const CAPACITY: &str = "cpu=8,memory=32Gi,gpu=1";

    pub fn new(seed: u64, sessions_per_day: u32) -> Self {
        let games =
            GAMES.map(|(name, share, demand, minutes)| (name, share, parse(demand), minutes));
        let per_second = f64::from(sessions_per_day.max(1)) / DAY;
        Self {
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            per_second,
            now: 0.0,
            games: games.into(),
        }
    }

    pub fn workload(self, jobs: usize) -> Workload {
        let mut trace = TraceBuilder::new();
        for job in self.take(jobs) {
            let departure = job.arrival + job.duration;
            let (class, hint) = (Some(job.class), Some(job.expected_duration));
            trace.push(None, job.arrival, departure, &job.demand, class, hint);
        }
        Workload { trace: trace.finish(), capacity: parse(Self::CAPACITY) }
    }

    /// The time of the next arrival, from a Poisson process at the peak rate that is thinned to the rate of the hour.
    fn next_arrival(&mut self) -> f64 {
        loop {
            self.now += self.rng.sample::<f64, _>(Exp1) / (self.per_second * (1.0 + SWING));
            let rate = 1.0 + SWING * (TAU * (self.now / DAY - PEAK_HOUR / 24.0)).cos();
            if self.rng.random::<f64>() * (1.0 + SWING) < rate {
                return self.now;
            }
        }
    }

    fn spread(&mut self, seconds: f64, sigma: f64) -> Duration {
        let seconds = seconds * (sigma * self.rng.sample::<f64, _>(StandardNormal)).exp();
        Duration::from_secs(seconds.clamp(60.0, 8.0 * 3600.0) as u64)
    }
}

impl Iterator for Gaming {
    type Item = GamingJob;

    fn next(&mut self) -> Option<GamingJob> {
        let arrival = Timestamp::from_secs(self.next_arrival() as i64);
        let (class, _, demand, minutes) =
            self.games.choose_weighted(&mut self.rng, |game| game.1).ok()?.clone();
        let duration = self.spread(minutes * 60.0, LENGTH_SPREAD);
        let expected_duration = self.spread(duration.as_secs_f64(), HINT_SPREAD);
        Some(GamingJob { arrival, duration, expected_duration, class, demand })
    }
}

fn parse(resources: &str) -> Resources {
    resources.parse().expect("valid resources")
}
