use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use fleetfit_core::{Price, Quantity, Resources, limits, policy};
use fleetfit_daemon::config::{Config, Flags, PoolConfig, Sizing};
use fleetfit_sim::Scenario;
use fleetfit_sim::report::Report;

use crate::exit::Failure;
use crate::output::{Output, json_line, notice, progress, say, table};
use crate::trace_file::{TraceFile, create_beside};

#[derive(clap::Args)]
#[command(after_help = "\
Runs a trace (a job history) through the daemon's placement code, with no daemon and no VMs. `fleetfit record` and \
`fleetfit generate` write traces.

Examples:
  fleetfit simulate gaming.csv --capacity cpu=8,memory=32Gi,gpu=1 --html report.html
  fleetfit simulate jobs.csv --config fleetfit.toml --policy first-fit,auto --start-delay 60s")]
pub(crate) struct Args {
    /// The size of a VM, in the trace's units, such as cpu=32,memory=131072
    #[arg(long, value_name = "RESOURCES", required_unless_present = "config")]
    capacity: Option<Resources>,
    /// A settings file. Simulate one of its pools, with that pool's VM types, billing, limits and headroom
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which pool of --config to simulate [default: the only pool, or the one named "default"]
    #[arg(long, requires = "config")]
    pool: Option<String>,
    /// A placement policy to simulate; repeatable [default: every policy except auto, the pool's own policy, and the
    /// models of --baseline]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = PossibleValuesParser::new(policy::names().chain([policy::AUTO])))]
    policy: Vec<String>,
    /// With --policy, also simulate four models of what people do without fleetfit, such as one VM for each job, or an
    /// autoscaler
    #[arg(long)]
    baseline: bool,
    /// The price of one VM for an hour, such as 0.384
    #[arg(long, value_name = "PRICE", conflicts_with = "config", value_parser = price)]
    price_per_hour: Option<Price>,
    /// How long a VM takes to start, such as 60s [default: the pool's start delay if it is a mock pool, or else zero]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    start_delay: Option<Duration>,
    /// How long an empty VM is kept before it closes [default: the pool's setting, or else zero]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    idle_timeout: Option<Duration>,
    /// When the pool is at its limits, queue jobs instead of refusing them
    #[arg(long, requires = "config")]
    queue: bool,
    /// Which jobs may be asked to move to another VM: all, or a share such as 0.5 or 50% [default: the jobs that the
    /// trace's `movable` column marks]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    movable: Option<f64>,
    /// How many moves the pool may ask for, for every 100 jobs that arrive [default: the pool's setting; 5 without
    /// --config, or if --movable is given and the pool allows no moves]
    #[arg(long, value_name = "N")]
    moves_per_100_jobs: Option<f64>,
    /// How long a move takes. The job holds room on both VMs for this time
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = humantime::parse_duration)]
    move_time: Duration,
    /// Whether each job gets the resources that it requested, or what earlier jobs of its class were measured to use
    /// [default: the pool's setting]
    #[arg(long, value_name = "RULE", value_parser = ["requested", "measured"])]
    sizing: Option<String>,
    /// For the hybrid policies: jobs that need at least 1/BETA of a VM are packed apart from smaller jobs [default: 8,
    /// or derived from --mu]
    #[arg(long)]
    beta: Option<Quantity>,
    /// For the hybrid policies: the longest job's duration divided by the shortest's, from which they derive --beta
    #[arg(long)]
    mu: Option<Quantity>,
    /// Leave out this share of the jobs from the start of the trace. With 50%, the cost is that of the half on which
    /// `fleetfit advise` reports
    #[arg(long, value_name = "SHARE", value_parser = share)]
    skip: Option<f64>,
    /// Also write a report with charts to this file, as a self-contained HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    trace: TraceFile,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let mut pool = self.scenario()?;
        let capacities: Vec<_> =
            pool.spec.vm_types.iter().map(|vm_type| vm_type.usable()).collect();
        let mut trace = self.trace.read(&capacities)?;
        if let Some(share) = self.skip {
            let skipped = ((share * trace.jobs.len() as f64) as usize).min(trace.jobs.len() - 1);
            trace = trace.split_at(skipped).1;
        }
        if pool.measured_sizing && (!trace.has_use() || trace.classes.is_empty()) {
            let problem = format!(
                "measured sizing needs a column class, and used_cpu or used_memory, and {} lacks them",
                self.trace.name()
            );
            match self.sizing {
                Some(_) => return Err(Failure::invalid(problem + "; --column names them").into()),
                None => notice(problem + ", so jobs get what they ask for"),
            }
            pool.measured_sizing = false;
        }
        let html = create_beside(
            self.html.as_deref(),
            &[Some(self.trace.path()), self.config.as_deref()],
        )?;

        let usable = |name: &&str| {
            let invalid = pool.with_policy(name).spec.validate().err();
            invalid.inspect(|cause| notice(format!("{name} is left out: {cause}"))).is_none()
        };
        let own = pool.spec.policy.is_auto().then_some(policy::AUTO);
        let policies: Vec<_> = match self.policy.is_empty() {
            true => policy::names().chain(own).filter(usable).collect(),
            false => self.policy.iter().map(String::as_str).collect(),
        };
        let with_baseline = self.baseline || self.policy.is_empty();
        let runs = policies.len() * (1 + usize::from(pool.measured_sizing))
            + 4 * usize::from(with_baseline);
        let bar = progress("simulating", (trace.jobs.len() * runs) as u64);
        let report = Report::new(&trace, &pool, &policies, with_baseline, |jobs| bar.inc(jobs));
        drop(bar);
        let report = report.map_err(Failure::invalid)?;

        if let Some(mut file) = html {
            file.write_all(report.to_html(&self.trace.name()).as_bytes())?;
        }
        Ok(say(if self.output.json { json_line(&report) } else { describe(&report) })?)
    }

    fn scenario(&self) -> Result<Scenario, Failure> {
        let pool = pool_of(self.config.clone(), self.capacity.clone(), self.pool.as_deref())?;
        let mut scenario = Scenario::new(pool.spec.clone());
        (scenario.queue, scenario.movable, scenario.move_time) =
            (self.queue, self.movable, self.move_time.min(limits::DURATION));
        scenario.measured_sizing =
            self.sizing.as_ref().map_or(pool.sizing == Sizing::Measured, |it| it == "measured");
        let moves = &mut scenario.spec.consolidation;
        let wants_moves =
            moves.moves_per_100_jobs == 0.0 && (self.config.is_none() || self.movable.is_some());
        moves.moves_per_100_jobs = self
            .moves_per_100_jobs
            .or(wants_moves.then_some(5.0))
            .unwrap_or(moves.moves_per_100_jobs);
        if self.config.is_none() {
            moves.timeout = moves.timeout.max(scenario.move_time);
        }
        let (spec, delay) = (&mut scenario.spec, self.start_delay.or(pool.provider.start_delay()));
        if delay.is_none() {
            notice("VMs start at once in this simulation; give --start-delay to model their boot");
        }
        scenario.start_delay = delay.unwrap_or_default().min(limits::DURATION);
        spec.idle_timeout = self.idle_timeout.unwrap_or(spec.idle_timeout).min(limits::DURATION);
        (spec.policy.beta, spec.policy.mu) =
            (self.beta.or(spec.policy.beta), self.mu.or(spec.policy.mu));
        if let Some(price) = self.price_per_hour {
            Arc::make_mut(&mut spec.vm_types[0]).price = price;
        }
        spec.validate().map_err(Failure::invalid)?;
        Ok(scenario)
    }
}

pub(super) fn pool_of(
    file: Option<PathBuf>,
    capacity: Option<Resources>,
    name: Option<&str>,
) -> Result<PoolConfig, Failure> {
    let mut flags = Flags::default();
    (flags.file, flags.capacity) = (file, capacity);
    // The daemon's environment variables are ignored, so that the command line alone says what is simulated.
    let mut pools = Config::load_with(&flags, std::iter::empty()).map_err(Failure::invalid)?.pools;
    let names: Vec<_> = pools.iter().map(|pool| pool.spec.name.as_str()).collect();
    let at = crate::client::select_pool(&names, name.unwrap_or(""))?;
    Ok(pools.swap_remove(at))
}

fn describe(report: &Report) -> String {
    let facts = report.facts().into_iter().map(|(name, value)| format!("{name:<31}{value}\n"));
    let header = Report::COLUMNS.map(str::to_uppercase);
    let table = table(
        header.each_ref().map(String::as_str),
        report.rows().map(|result| report.cells(result)),
    );
    let (facts, notes) = (facts.collect::<String>(), report.notes().join("\n"));
    format!("{}\n\n{table}\n\n{facts}\n{notes}", report.headline())
}

fn price(text: &str) -> Result<Price, &'static str> {
    text.parse().ok().and_then(Price::per_hour).ok_or("write a plain number, such as 0.384")
}

pub(super) fn share(text: &str) -> Result<f64, &'static str> {
    let share = match (text, text.strip_suffix('%')) {
        ("all", _) => Ok(1.0),
        (_, Some(percent)) => percent.parse().map(|percent: f64| percent / 100.0),
        _ => text.parse(),
    };
    share
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("write all, or a share such as 0.05 or 5%")
}
