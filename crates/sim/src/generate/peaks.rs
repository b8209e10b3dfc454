//! Requests for small VMs, as a public cloud sees them: demand rises to a peak and falls again, most jobs are
//! short, and a few stay for weeks. A large VM that opens in a peak can then be kept open by one small job.

use std::f64::consts::TAU;
use std::time::Duration;

use fleetfit_core::{Resources, Timestamp};
use fleetfit_trace::TraceBuilder;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp1, StandardNormal};

use super::Workload;

const DAY: f64 = 86_400.0;
/// The sizes of job, each with its CPUs, its memory in MiB and its share of the jobs.
const SIZES: [(u32, u32, f64); 7] = [
    (1, 1024, 0.2),
    (1, 2048, 0.2),
    (2, 4096, 0.25),
    (2, 8192, 0.1),
    (4, 8192, 0.12),
    (4, 16384, 0.08),
    (8, 16384, 0.05),
];

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Peaks {
    pub seed: u64,
    pub days: u32,
    /// Jobs a day, on average.
    pub per_day: u32,
    /// The time from one peak to the next. Jobs arrive three times as fast in a peak as in a trough.
    pub period: Duration,
    /// The median duration of the jobs that are not long-lived.
    pub median: Duration,
    /// The share of the jobs that stay for 5 to 30 days.
    pub long_share: f64,
}

impl Peaks {
    /// A month with a peak each day, where one job in a hundred is long.
    pub fn new(seed: u64, per_day: u32) -> Self {
        let (period, median) = (Duration::from_hours(24), Duration::from_mins(30));
        Self { seed, days: 30, per_day, period, median, long_share: 0.01 }
    }

    pub fn workload(&self) -> Workload {
        let (mut rng, mut trace) =
            (Xoshiro256PlusPlus::seed_from_u64(self.seed), TraceBuilder::new());
        let demand = |(cpu, memory, _)| {
            format!("cpu={cpu},memory={memory}").parse().expect("a valid demand")
        };
        let demands: [Resources; SIZES.len()] = SIZES.map(demand);
        let (peak_rate, mut now) = (1.5 * f64::from(self.per_day) / DAY, 0.0);
        while now < f64::from(self.days) * DAY {
            now += Distribution::<f64>::sample(&Exp1, &mut rng) / peak_rate;
            if !rng.random_bool((2.0 - (TAU * now / self.period.as_secs_f64()).cos()) / 3.0) {
                continue;
            }
            let spread: f64 = StandardNormal.sample(&mut rng);
            let seconds = match rng.random_bool(self.long_share) {
                true => 5.0 * DAY * 6f64.powf(rng.random()),
                false => (self.median.as_secs_f64() * (1.5 * spread).exp()).clamp(60.0, 5.0 * DAY),
            };
            let mut left: f64 = rng.random();
            let size = SIZES.iter().position(|(.., share)| {
                left -= share;
                left < 0.0
            });
            let at = |seconds: f64| Timestamp::from_micros(seconds as i64 * 1_000_000);
            trace.push(None, at(now), at(now + seconds), &demands[size.unwrap_or(0)], None, None);
        }
        Workload {
            trace: trace.finish(),
            capacity: "cpu=32,memory=131072".parse().expect("a valid capacity"),
        }
    }
}
