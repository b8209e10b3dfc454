//! Runs the checks of one pool, in order. None of them creates anything.

mod cloud;
mod firewall;
mod leftovers;
mod machines;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use fleetfit_agent::ssh::Route;
use fleetfit_config::{Config, PoolConfig};
use fleetfit_core::Name;
use fleetfit_provider::exam::{Answer, Examine, Finding, Outcome};
use fleetfit_provider::{Provider, Scope};

use crate::report::{Line, Report};

/// The fleet id that the doctor uses if no daemon has run yet.
const NO_FLEET: &str = "ff-doctor";
/// The checks that must not fail if a trial is to go ahead, because the trial could not begin or its VM might not be
/// stopped. After any other failure a trial is safe, and can show whether the check was right.
const VITAL: [&str; 6] = ["secrets", "ssh", "provider", "connection", "identity", "permissions"];

pub struct Checks<'a> {
    config: &'a Config,
    fleet_id: Name,
    /// Other fleets that the user says have running daemons, so that their VMs are not leftovers.
    known_fleets: &'a [String],
    report: &'a dyn Report,
    /// The leftover VMs that have been reported already. Several pools can see the same VMs.
    told: RefCell<BTreeSet<Name>>,
    /// The checks that have not passed, each with true if it failed and false if it could not tell.
    doubts: RefCell<BTreeSet<(&'static str, bool)>>,
}

/// One pool that is being checked.
struct Patient<'a> {
    checks: &'a Checks<'a>,
    pool: &'a PoolConfig,
    provider: Arc<dyn Provider>,
    scope: Scope,
}

impl<'a> Checks<'a> {
    /// With no `fleet_id`, this uses the id of the fleet that last ran in the data directory.
    pub fn new(
        config: &'a Config,
        fleet_id: Option<&str>,
        known_fleets: &'a [String],
        report: &'a dyn Report,
    ) -> Self {
        let fleet_id =
            fleet_id.map(Name::from).or_else(|| fleetfit_config::fleet_id::read(&config.data_dir));
        let (told, doubts) = Default::default();
        Self {
            config,
            fleet_id: fleet_id.unwrap_or(NO_FLEET.into()),
            known_fleets,
            report,
            told,
            doubts,
        }
    }

    pub fn fleet_id(&self) -> &Name {
        &self.fleet_id
    }

    /// Whether a trial is safe, given the checks so far.
    pub fn allow_a_trial(&self) -> bool {
        VITAL.iter().all(|check| !self.doubts.borrow().contains(&(check, true)))
    }

    /// What the user should know before agreeing to a trial.
    pub fn caveat(&self) -> &'static str {
        let doubts = self.doubts.borrow();
        if doubts.contains(&("permissions", false)) {
            " Not every permission could be checked. If that to delete is missing, the VM runs until its lifetime ends or you delete it."
        } else if doubts.iter().any(|(_, has_failed)| *has_failed) {
            " A check has failed, so this may fail too."
        } else {
            ""
        }
    }

    pub async fn run(&self, pool: &PoolConfig) {
        let connected =
            pool.connect(&self.config.data_dir).await.map_err(|it| Finding::of_problem(&it));
        let said = if pool.ssh.is_some() {
            "the provider's files and the ssh secret can be read"
        } else {
            "the provider's files can be read"
        };
        let Some(provider) = self.tell(pool, "secrets", connected.map(|it| (it, said))) else {
            return;
        };
        if let Some(ssh) = &pool.ssh {
            let works = Route::new(ssh.jump.clone(), ssh.config_file.clone()).check();
            let works =
                works.map(|()| ((), "the ssh client works")).map_err(|it| Finding::of_problem(&it));
            self.tell(pool, "ssh", works);
        }
        let scope = Scope { fleet_id: self.fleet_id.clone(), pool: pool.spec.name.clone() };
        let patient = Patient { checks: self, pool, provider, scope };
        match patient.provider.examiner() {
            Some(cloud) => patient.examine(cloud).await,
            None => patient.check_plainly().await,
        }
    }

    /// Reports a check's result, and returns the value that it produced for later checks to use.
    fn tell<T>(
        &self,
        pool: &PoolConfig,
        check: &'static str,
        answer: Answer<(T, impl ToString)>,
    ) -> Option<T> {
        let (value, finding) = match answer {
            Ok((value, detail)) => (Some(value), Finding::passed(detail)),
            Err(finding) => (None, finding),
        };
        if finding.outcome != Outcome::Passed {
            self.doubts.borrow_mut().insert((check, finding.outcome == Outcome::Failed));
        }
        self.report.line(Line::new(Some(&pool.spec.name), check, finding));
        value
    }
}

impl Patient<'_> {
    async fn examine(&self, cloud: &dyn Examine) {
        if self.connection(cloud).await.is_none() || self.identity(cloud).await.is_none() {
            return;
        }
        let types = &self.pool.spec.vm_types;
        let permissions = self.ask(async { Ok(cloud.permissions(&self.scope, types).await) }).await;
        self.say("permissions", permissions.unwrap_or_else(|it| vec![it]));
        self.quotas(cloud).await;
        self.types_and_images(cloud).await;
        self.network(cloud).await;
        self.leftovers(Some(cloud)).await;
    }

    /// Checks a provider that has no `examiner`, using only [`Provider::check`] and a listing.
    async fn check_plainly(&self) {
        let checked = async {
            self.provider
                .check(&self.scope, &self.pool.spec.vm_types)
                .await
                .map_err(|it| Finding::of_problem(&it.message))
        };
        let checked = self
            .ask(checked)
            .await
            .map_err(|it| as_failure(it, "see why it hangs, or raise call_timeout"));
        let checked = checked.map(|()| ((), "it could run VMs of the pool's types"));
        if self.checks.tell(self.pool, "provider", checked).is_some() {
            self.leftovers(None).await;
        }
    }

    async fn ask<T>(&self, question: impl Future<Output = Answer<T>>) -> Answer<T> {
        let limit = self.pool.tuning.call_timeout;
        let late =
            |_| Err(Finding::cannot_tell(format!("the provider did not answer within {limit:?}")));
        tokio::time::timeout(limit, question).await.unwrap_or_else(late)
    }

    /// Reports a check's findings without duplicates, since several VM types often give the same finding.
    fn say(&self, check: &'static str, findings: impl IntoIterator<Item = Finding>) {
        let mut told = Vec::new();
        for finding in findings {
            if !told.contains(&finding) {
                told.push(finding.clone());
                self.checks.tell::<()>(self.pool, check, Answer::<(_, &str)>::Err(finding));
            }
        }
    }

    /// Reports the problems or, if there are none, a pass with the text `all_well`.
    fn say_all(&self, check: &'static str, problems: Vec<Finding>, all_well: String) {
        let passed = problems.is_empty().then(|| Finding::passed(all_well));
        self.say(check, problems.into_iter().chain(passed));
    }
}

/// Turns "cannot tell" into a failure. This is for answers that all later checks depend on, whose absence
/// must not look like a pass.
fn as_failure(finding: Finding, remedy: &str) -> Finding {
    match finding.outcome {
        Outcome::Failed => finding,
        _ => Finding::failed(finding, remedy),
    }
}
