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
pub(crate) struct Args {
    /// The size of a VM, in the trace's units, such as cpu=32,memory=131072
    #[arg(long, value_name = "RESOURCES", required_unless_present = "config")]
    capacity: Option<Resources>,
    /// Simulate a pool of this daemon configuration, with its types, billing, limits and headroom
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which pool of the configuration [default: the default pool]
    #[arg(long, requires = "config")]
    pool: Option<String>,
    /// A policy to run; repeatable [default: all the fixed ones, the pool's own, and the models]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = PossibleValuesParser::new(policy::names().chain([policy::AUTO])))]
    policy: Vec<String>,
    /// Add the models of what people do without fleetfit to the chosen policies
    #[arg(long)]
    baseline: bool,
    /// What a VM costs an hour
    #[arg(long, value_name = "PRICE", conflicts_with = "config", value_parser = price)]
    price_per_hour: Option<Price>,
    /// How long a VM takes to start [default: a mock pool's own, or else none]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    start_delay: Option<Duration>,
    /// How long an empty VM is kept [default: the pool's own, or else not at all]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    idle_timeout: Option<Duration>,
    /// Jobs wait in the queue at the pool's limits, and are not refused
    #[arg(long, requires = "config")]
    queue: bool,
    /// Which jobs may be asked to move: all, or a share such as 0.5 or 50% [default: those that a column `movable` marks]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    movable: Option<f64>,
    /// The budget for moves [default: the pool's own; without --config or if it has none and --movable is given, 5]
    #[arg(long, value_name = "N")]
    moves_per_100_jobs: Option<f64>,
    /// How long a job that moves holds both places
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = humantime::parse_duration)]
    move_time: Duration,
    /// Whether jobs get what they ask for, or what earlier ones of their class used [default: the pool's own]
    #[arg(long, value_name = "RULE", value_parser = ["requested", "measured"])]
    sizing: Option<String>,
    /// The hybrids pack jobs of at least 1/BETA of a VM apart [default: 8, or by --mu]
    #[arg(long)]
    beta: Option<Quantity>,
    /// Tell the hybrids the longest job duration over the shortest
    #[arg(long)]
    mu: Option<Quantity>,
    /// Leave out this share of the jobs from the start, as `advise` does with 50%
    #[arg(long, value_name = "SHARE", value_parser = share)]
    skip: Option<f64>,
    /// Also write a report with charts, as one self-contained page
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
    // The daemon's variables are left out, so that the command line alone says what is simulated.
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
