use std::path::PathBuf;

use clap::value_parser;
use fleetfit_sim::generate::{self, Gaming, Peaks};

use crate::output::{create, notice};

#[derive(clap::Args)]
#[command(after_help = "\
A trace is a job history, which `fleetfit simulate`, `advise` and `replay` read. The three \"worst\" workloads make \
one placement policy do badly. In their costs, μ (--mu) is the longest job's duration divided by the shortest's.

Example:
  fleetfit generate gaming --out gaming.csv")]
pub(crate) struct Args {
    #[command(subcommand)]
    workload: Workload,
    /// Write the trace to this file [default: standard output]
    #[arg(long, short, value_name = "FILE", global = true)]
    out: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Workload {
    /// Cloud gaming: sessions that share GPUs, with an evening peak each day
    Gaming {
        /// The random seed. The same seed gives the same trace
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// The total number of sessions
        #[arg(long, default_value_t = 35_000, value_parser = value_parser!(u32).range(1..=100_000_000))]
        jobs: u32,
        /// The average number of sessions a day
        #[arg(long, default_value_t = 5000, value_parser = value_parser!(u32).range(1..))]
        per_day: u32,
    },
    /// A month of requests for small VMs, with peaks, and one job in a hundred that stays for over five days
    Peaks {
        /// The random seed. The same seed gives the same trace
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// The average number of jobs a day
        #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(10..=1_000_000))]
        per_day: u32,
        /// The number of days from one peak to the next
        #[arg(long, value_name = "DAYS", default_value_t = 7, value_parser = value_parser!(u64).range(1..=30))]
        period: u64,
    },
    /// A worst case for the Next Fit policy, which uses 2nμ of VM time where n + μ is enough
    NextFitWorst(Size),
    /// A worst case for the First Fit policy, which uses nμ of VM time where n + μ - 1 is enough
    FirstFitWorst(Size),
    /// A worst case for the Best Fit policy, which keeps n VMs open for jobs that would fit on one
    BestFitWorst(Size),
}

#[derive(clap::Args)]
struct Size {
    /// The scale of the workload. The policy keeps n VMs open, or 2n for Next Fit
    #[arg(long, short, default_value_t = 20, value_parser = value_parser!(u32).range(3..=2000))]
    n: u32,
    /// μ: the longest job's duration divided by the shortest's
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(2..=1_000_000))]
    mu: u32,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let out = create(self.out.as_deref())?;
        let workload = match self.workload {
            Workload::Gaming { seed, jobs, per_day } => {
                Gaming::new(seed, per_day).workload(jobs as usize)
            }
            Workload::Peaks { seed, per_day, period } => {
                let mut load = Peaks::new(seed, per_day);
                load.period = std::time::Duration::from_hours(24 * period);
                load.workload()
            }
            Workload::NextFitWorst(Size { n, mu }) => generate::against_next_fit(n, mu),
            Workload::FirstFitWorst(Size { n, mu }) => generate::against_first_fit(n, mu),
            Workload::BestFitWorst(Size { n, mu }) => generate::against_best_fit(n, mu),
        };
        notice(format!("this trace is made for --capacity {}", workload.capacity));
        Ok(workload.trace.write_csv(out)?)
    }
}
