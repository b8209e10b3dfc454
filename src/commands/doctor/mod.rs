mod printer;

use std::io::Write;
use std::sync::Arc;

use fleetfit_core::VmType;
use fleetfit_daemon::config::{Config, PoolConfig};
use fleetfit_doctor::{
    Checks, Finding, Line, Report, Trial, name_earlier_trials, stop_earlier_trials,
};
use tonic::Code;

use crate::exit::Failure;
use crate::output::{Output, notice};
use crate::settings::Settings;
use printer::Printer;

#[derive(clap::Args)]
#[command(after_help = "\
Each check ends as passed, failed or \"cannot tell\". The exit code is 0 only if no check failed. Without --config, \
the settings come from ./fleetfit.toml.

Nothing is created without --launch. If an earlier --launch was killed and left its VM running, any later run stops \
that VM.

Examples:
  fleetfit doctor
  fleetfit doctor --launch")]
pub(crate) struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Check only this pool [default: all pools; with --launch, the only pool or the one named "default"]
    #[arg(long)]
    pool: Option<String>,
    /// After the checks, launch one real VM, run a command on it, and stop it. You are shown the cost and asked first
    #[arg(long)]
    launch: bool,
    /// With --launch, do not ask for confirmation
    #[arg(long, short, requires = "launch")]
    yes: bool,
    /// The VM type to launch [default: the pool's cheapest]
    #[arg(long = "type", value_name = "NAME", requires = "launch")]
    vm_type: Option<String>,
    /// The fleet id to use in calls to the cloud [default: that of the fleet that last ran in the data directory]
    #[arg(long, value_name = "ID")]
    fleet_id: Option<String>,
    /// The id of another fleet whose daemon is running, so that its VMs are not reported as leftovers; repeatable
    #[arg(long, value_name = "ID")]
    known_fleet: Vec<String>,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let printer = Printer::new(self.output.json);
        match self.load() {
            Ok(config) => self.examine(&config, &printer).await?,
            Err(finding) => {
                printer.line(Line::new(None, "settings", finding));
                name_earlier_trials(self.settings.likely_data_dir(), &printer);
            }
        }
        match printer.finish() {
            0 => Ok(()),
            failed => Err(Failure::new(Code::Unknown, format!("{failed} check(s) failed")).into()),
        }
    }

    /// Loads the settings, and insists on a file. Without one, every check would pass on mock VMs and mean nothing.
    fn load(&self) -> Result<Config, Finding> {
        let settings = self.settings.or_the_usual_file().ok_or_else(|| {
            Finding::failed(
                "there is no fleetfit.toml here",
                "give --config your settings, or write some with `fleetfit init`",
            )
        })?;
        settings.load().map_err(|failure| Finding::of_problem(&failure.message))
    }

    async fn examine(&self, config: &Config, printer: &Printer) -> anyhow::Result<()> {
        let readable = config
            .check_access()
            .and_then(|()| fleetfit_daemon::offline::check_task_settings(config));
        let finding = readable.map_or_else(
            |it| Finding::of_problem(&it.to_string()),
            |()| Finding::passed("they are valid"),
        );
        printer.line(Line::new(None, "settings", finding));
        config.warnings().iter().for_each(|warning| notice(format!("warning: {warning}")));
        stop_earlier_trials(config, printer).await;
        let (is_sound, pools) = (!printer.has_failures(), self.pools(config)?);
        let trial_type = self.launch.then(|| self.vm_type(&pools)).transpose()?;

        let checks = Checks::new(config, self.fleet_id.as_deref(), &self.known_fleet, printer);
        for pool in &pools {
            checks.run(pool).await;
        }
        let Some(vm_type) = trial_type else { return Ok(()) };
        let trial = Trial::new(pools[0], vm_type, &config.data_dir, checks.fleet_id(), printer);
        let refusal = match is_sound && checks.allow_a_trial() {
            false => {
                Finding::failed("nothing was launched, since a check has failed", "mend that first")
            }
            true if self.is_agreed(&(trial.plan() + checks.caveat())) => {
                trial.run(super::signals()?).await;
                return Ok(());
            }
            true => Finding::failed(
                "nothing was launched, since that was not agreed to",
                "answer y, or give --yes",
            ),
        };
        printer.line(Line::new(Some(&pools[0].spec.name), "launch", refusal));
        Ok(())
    }

    fn pools<'a>(&self, config: &'a Config) -> Result<Vec<&'a PoolConfig>, Failure> {
        let wanted =
            self.pool.as_deref().or((self.launch && config.pools.len() > 1).then_some("default"));
        let pools = Vec::from_iter(
            config.pools.iter().filter(|it| wanted.is_none_or(|name| it.spec.name == name)),
        );
        let names = Vec::from_iter(config.pools.iter().map(|it| it.spec.name.as_str())).join(", ");
        Some(pools)
            .filter(|it| !it.is_empty())
            .ok_or_else(|| Failure::invalid(format!("give --pool one of these: {names}")))
    }

    fn vm_type(&self, pools: &[&PoolConfig]) -> Result<Arc<VmType>, Failure> {
        let types = || pools.iter().flat_map(|pool| &pool.spec.vm_types);
        let named = types().filter(|it| self.vm_type.as_ref().is_none_or(|name| it.name == name));
        let names = Vec::from_iter(types().map(|it| it.name.as_str())).join(", ");
        // Prefer an on-demand type, because a spot VM that the cloud takes back would look like a fault.
        named
            .min_by_key(|it| (it.spot, it.price))
            .cloned()
            .ok_or_else(|| Failure::invalid(format!("give --type one of these: {names}")))
    }

    fn is_agreed(&self, plan: &str) -> bool {
        let (mut errors, mut answer) = (std::io::stderr(), String::new());
        _ = write!(
            errors,
            "\n{}{}",
            crate::output::plain(plan),
            if self.yes { "\n\n" } else { " Go on? [y/N] " }
        );
        self.yes
            || std::io::stdin().read_line(&mut answer).is_ok()
                && ["y", "yes"].contains(&&*answer.trim().to_lowercase())
    }
}
