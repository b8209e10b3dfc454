//! Cleans up after earlier trials that were killed, using the records that they left.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_config::Config;
use fleetfit_core::Name;
use fleetfit_provider::exam::Finding;
use fleetfit_provider::{Provider, Tuning};

use super::record::{Heading, Record, program_of};
use super::stop::{left_running, stop};
use crate::report::{Line, Report, within};

/// How long calls to stop an earlier VM may keep failing. It is short, because this run has its own checks to make.
const PATIENCE: Duration = Duration::from_secs(30);

/// Stops the VMs of trials that were killed. Reports nothing if there are none.
pub async fn stop_earlier_trials(config: &Config, report: &dyn Report) {
    for record in abandoned(&config.data_dir, report) {
        let pool = record.heading.pool.clone();
        let finding = match reach(config, &record.heading).await {
            Ok((provider, tuning)) => stop(&*provider, &tuning, record, PATIENCE, report).await,
            Err(problem) => left_running(&record, &problem),
        };
        tell(report, Some(&pool), finding);
    }
}

/// Warns about the VMs of trials that were killed. This is for a run that has no usable settings to stop them with.
pub fn name_earlier_trials(data_dir: &Path, report: &dyn Report) {
    for record in abandoned(data_dir, report) {
        let finding = left_running(&record, "the settings cannot be used");
        tell(report, Some(&record.heading.pool), finding);
    }
}

fn abandoned(data_dir: &Path, report: &dyn Report) -> Vec<Record> {
    let records = Record::abandoned(data_dir).into_iter();
    records
        .filter_map(|it| it.map_err(|why| tell(report, None, Finding::cannot_tell(why))).ok())
        .collect()
}

/// Connects to a provider that is sure to show the trial's VM if that VM still exists.
async fn reach(config: &Config, trial: &Heading) -> Result<(Arc<dyn Provider>, Tuning), String> {
    let pools = config.pools.iter().filter(|it| it.spec.provider == trial.provider);
    let mut pool = pools.min_by_key(|it| it.spec.name != trial.pool).cloned().ok_or_else(|| {
        format!("no pool has the provider {} any more; put those settings back", trial.provider)
    })?;
    // Stopping needs no SSH secret. Use the trial's pool name, because `qemu` stores VMs under that name.
    (pool.ssh, pool.spec.name, pool.spec.launching.lifetime) = (None, trial.pool.clone(), None);
    let (provider, limit) = (pool.connect(&config.data_dir).await?, pool.tuning.call_timeout);
    within(limit, provider.identify(trial.account.as_ref())).await.map_err(|it| it.message)?;
    if program_of(&pool) != trial.program {
        let listed = within(limit, provider.list(&trial.scope)).await.map_err(|it| it.message)?;
        if !listed.iter().any(|vm| vm.vm_id == trial.vm_id) {
            return Err(format!(
                "it was launched by the command {:?}, and today's does not list it",
                trial.program
            ));
        }
    }
    Ok((provider, pool.tuning))
}

fn tell(report: &dyn Report, pool: Option<&Name>, finding: Finding) {
    report.line(Line::new(pool, "last trial", finding));
}
