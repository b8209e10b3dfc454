use std::path::PathBuf;

use clap::value_parser;
use fleetfit_sim::generate::{self, Gaming, Peaks};

use crate::output::{create, notice};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    workload: Workload,
    /// Write the trace here [default: standard output]
    #[arg(long, short, value_name = "FILE", global = true)]
    out: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Workload {
    /// Cloud gaming: sessions that share GPUs, with an evening peak each day
    Gaming {
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// Sessions in all
        #[arg(long, default_value_t = 35_000, value_parser = value_parser!(u32).range(1..=100_000_000))]
        jobs: u32,
        /// Sessions a day, on average
        #[arg(long, default_value_t = 5000, value_parser = value_parser!(u32).range(1..))]
        per_day: u32,
    },
    /// A month of requests for small VMs, with peaks, and one job in a hundred that stays for over five days
    Peaks {
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// Jobs a day, on average
        #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(10..=1_000_000))]
        per_day: u32,
        /// The days from one peak to the next
        #[arg(long, value_name = "DAYS", default_value_t = 7, value_parser = value_parser!(u64).range(1..=30))]
        period: u64,
    },
    /// The paper's Section VIII: Next Fit pays 2nμ where n + μ is enough
    NextFitWorst(Size),
    /// First Fit pays nμ where n + μ - 1 is enough
    FirstFitWorst(Size),
    /// Best Fit's ratio grows with n, at a fixed μ
    BestFitWorst(Size),
}

#[derive(clap::Args)]
struct Size {
    /// The size of the instance
    #[arg(long, short, default_value_t = 20, value_parser = value_parser!(u32).range(3..=2000))]
    n: u32,
    /// The longest job duration over the shortest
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
