use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fleetfit_core::{Billing, PoolSpec, Resources, VmType, limits};
use fleetfit_sim::advice::{Advice, FEWEST_JOBS, Requests};
use fleetfit_sim::{Scenario, trace};

use super::simulate::{pool_of, share};
use crate::exit::Failure;
use crate::output::{Output, json_line, notice, progress, say, shell_word, table};
use crate::trace_file::{TraceFile, create_beside};

#[derive(clap::Args)]
#[command(after_help = "\
Simulates a trace (a job history) under many settings, and prints the cheapest settings that keep waiting within \
--max-waiting. It chooses on the first half of the jobs, and reports the cost of the second half. No daemon is \
needed.

Example:
  fleetfit advise jobs.csv --types types.csv --boot-time 60s --max-waiting 2% --out best.toml")]
pub(crate) struct Args {
    /// A settings file. Choose among the VM types of one of its pools, and keep that pool's billing and limits
    #[arg(long, value_name = "FILE", required_unless_present = "types")]
    config: Option<PathBuf>,
    /// Which pool of --config to use [default: the only pool, or the one named "default"]
    #[arg(long, requires = "config")]
    pool: Option<String>,
    /// A table of VM types to choose among, in place of --config, with columns such as
    /// name,cpu,memory,gpu,price_per_hour
    #[arg(long, value_name = "FILE", conflicts_with = "config")]
    types: Option<PathBuf>,
    /// With --types, what each VM keeps for its own system, such as cpu=0.25,memory=1Gi
    #[arg(long, value_name = "RESOURCES", requires = "types")]
    reserved: Option<Resources>,
    /// With --types, the cloud's billing step: each VM's time is rounded up to a multiple of it, such as 1h [default:
    /// no rounding]
    #[arg(long, value_name = "DURATION", requires = "types", value_parser = humantime::parse_duration)]
    billing_increment: Option<Duration>,
    /// How long a VM takes to start, such as 60s
    #[arg(long, visible_alias = "start-delay", value_name = "DURATION", value_parser = humantime::parse_duration)]
    boot_time: Duration,
    /// The largest share of jobs that may have to wait for a VM, such as 0.02 or 2%
    #[arg(long, value_name = "SHARE", default_value = "5%", value_parser = share)]
    max_waiting: f64,
    /// Also write the recommended settings to this file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Also write a chart to this file, as a self-contained HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    trace: TraceFile,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let mut pool = Scenario::new(match &self.types {
            Some(path) => self.pool_of_types(path)?,
            None => pool_of(self.config.clone(), None, self.pool.as_deref())?.spec,
        });
        if let Some(free) = pool.spec.vm_types.iter().find(|it| it.price.as_f64() == 0.0) {
            let problem = format!("the VM type {} has no price", free.name);
            return Err(Failure::invalid(problem + "; give each a price_per_hour").into());
        }
        pool.start_delay = self.boot_time.min(limits::DURATION);
        pool.queue = pool.spec.max_vms.is_some() || pool.spec.max_price.is_some();
        let trace = self
            .trace
            .read(&pool.spec.vm_types.iter().map(|it| it.usable()).collect::<Vec<_>>())?;
        if trace.jobs.len() < FEWEST_JOBS {
            return Err(Failure::invalid(format!(
                "advice takes at least {FEWEST_JOBS} jobs; `fleetfit simulate` takes any number"
            ))
            .into());
        }
        let inputs = [Some(self.trace.path()), self.config.as_deref(), self.types.as_deref()];
        let (out, html) = (
            create_beside(self.out.as_deref(), &inputs)?,
            create_beside(self.html.as_deref(), &inputs)?,
        );

        let bar = progress("searching", 1000);
        let advice = Advice::new(&trace, &pool, self.max_waiting, |done| {
            bar.set_position((1000.0 * done) as u64)
        });
        drop(bar);
        let advice = advice.map_err(Failure::invalid)?;
        out.map(|mut file| file.write_all(advice.settings.as_bytes())).transpose()?;
        html.map(|mut file| file.write_all(advice.to_html(&self.trace.name()).as_bytes()))
            .transpose()?;
        Ok(say(if self.output.json { json_line(&advice) } else { self.describe(&advice, &pool) })?)
    }

    fn pool_of_types(&self, path: &Path) -> Result<PoolSpec, Failure> {
        let failure = |cause: &dyn std::fmt::Display| {
            Failure::invalid(format!("{}: {cause}", path.display()))
        };
        let file = File::open(path).map_err(|cause| failure(&cause))?;
        let (types, columns) = trace::read_vm_types(file).map_err(|cause| failure(&cause))?;
        notice(format!(
            "read {} VM type(s) from the columns {columns}, such as {} with {} at {} an hour",
            types.len(),
            types[0].name,
            types[0].capacity,
            types[0].price
        ));
        let billing = Billing {
            minimum: Duration::ZERO,
            increment: self.billing_increment.unwrap_or_default(),
        };
        let complete =
            |it| VmType { billing, reserved: self.reserved.clone().unwrap_or_default(), ..it };
        let spec = PoolSpec::new("default", types.into_iter().map(complete));
        spec.validate().map_err(|cause| failure(&cause))?;
        Ok(spec)
    }

    fn describe(&self, advice: &Advice, pool: &Scenario) -> String {
        let header = Advice::COLUMNS.map(str::to_uppercase);
        let command = format!(
            "fleetfit simulate {} --config {} --policy {} --start-delay {}{} --skip 50%",
            shell_word(self.trace.path()),
            self.out.as_deref().map_or("FILE".into(), shell_word),
            advice.best.description[1],
            humantime::format_duration(pool.start_delay).to_string().replace(' ', ""),
            if pool.queue { " --queue" } else { "" }
        );
        let requests = advice.requests.iter().map(|requests| {
            let header = Requests::columns().map(str::to_uppercase);
            let rows = table(header.each_ref().map(String::as_str), requests.rows());
            format!("{}\n\n{rows}\n\n", requests.headline())
        });
        format!(
            "{}\n\n{}\n\n{}\n\n{}# The best choice. Add your provider's table to serve it. With the same flags for the trace, this gives its cost:\n# {command}\n{}",
            advice.headline(),
            table(header.each_ref().map(String::as_str), advice.rows()),
            advice.notes().join("\n"),
            requests.collect::<String>(),
            advice.settings.trim_end()
        )
    }
}
