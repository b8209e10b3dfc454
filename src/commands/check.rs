use fleetfit_daemon::config::Config;
use serde_json::json;
use tonic::Code;

use crate::exit::Failure;
use crate::output::{Output, json_line, notice, say, table};
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(after_help = "\
`fleetfit doctor` checks more of the cloud's side, and can try a VM.

Example:
  fleetfit check --config fleetfit.toml")]
pub(crate) struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Check the settings alone: read no token or certificate, and call no provider
    #[arg(long)]
    offline: bool,
    /// The fleet id to use in calls to the providers [default: that of the fleet that last ran in the data directory]
    #[arg(long, value_name = "ID", conflicts_with = "offline")]
    fleet_id: Option<String>,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(super) fn of(settings: Settings) -> Self {
        Self { settings, offline: false, fleet_id: None, output: Output { json: false } }
    }

    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let config = self.settings.load()?;
        if !self.offline {
            config.check_access().map_err(Failure::invalid)?;
            fleetfit_daemon::offline::check_task_settings(&config).map_err(Failure::invalid)?;
        }
        let mut warnings = config.warnings();
        let Config { pools, data_dir, .. } = config;
        let mut results = Vec::new();
        for pool in &pools {
            let checked = match self.offline {
                true => Ok(None),
                false => pool.check_and_warn(self.fleet_id.as_deref(), &data_dir).await,
            };
            warnings.extend(
                checked
                    .iter()
                    .flatten()
                    .filter(|it| !warnings.contains(it))
                    .cloned()
                    .collect::<Vec<_>>(),
            );
            results.push((&pool.spec, checked.err()));
        }
        if self.output.json {
            let pools = results.iter().map(|(spec, problem)| {
                json!({"name": spec.name, "provider": spec.provider, "ok": problem.is_none(), "problem": problem})
            });
            say(json_line(&json!({"pools": pools.collect::<Vec<_>>(), "warnings": warnings})))?;
        } else {
            let fine = if self.offline { "the settings are valid" } else { "ok" };
            let rows = results.iter().map(|(spec, problem)| {
                [
                    spec.name.to_string(),
                    spec.provider.to_string(),
                    problem.clone().unwrap_or(fine.into()),
                ]
            });
            say(table(["POOL", "PROVIDER", "RESULT"], rows))?;
            warnings.iter().for_each(|warning| notice(format!("warning: {warning}")));
        }
        match results.iter().filter(|(_, problem)| problem.is_some()).count() {
            0 => Ok(()),
            failed => Err(Failure::new(
                Code::Unknown,
                format!("{failed} pool(s) cannot use their provider"),
            )
            .into()),
        }
    }
}
