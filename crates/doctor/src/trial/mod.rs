//! A trial launches one VM, finds it, logs in to it and stops it, using the same calls as a daemon.
//!
//! The VM belongs to a pool with a new name, so no daemon takes it for one of its own. It is stopped however the trial
//! ends. If the process is killed, the next run finds the trial's [`record`] and stops the VM. As a last resort, the VM
//! also has a maximum lifetime.

mod earlier;
mod launch;
mod record;
mod stop;
mod visit;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_config::PoolConfig;
use fleetfit_core::{Name, VmType};
use fleetfit_provider::exam::{Answer, Finding, Outcome};
use fleetfit_provider::{LaunchRequest, Provider, Scope};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::Instant;

use crate::report::{Line, Report, span, within};
pub use earlier::{name_earlier_trials, stop_earlier_trials};
use record::Record;

pub(crate) const POOL_PREFIX: &str = "doctor-trial-";
/// How long a trial is expected to take, for the estimate of its cost.
const USUAL_TIME: Duration = Duration::from_mins(5);
/// A trial's VM lives this much longer than its boot and its first login are allowed to take.
const SPARE_LIFE: Duration = Duration::from_mins(10);
/// How long calls to stop the VM may keep failing before the job is left to the next run.
const STOP_PATIENCE: Duration = Duration::from_mins(10);
const CONSOLE_LINES: usize = 60;

pub struct Trial<'a> {
    pool: PoolConfig,
    vm_type: Arc<VmType>,
    data_dir: &'a Path,
    fleet_id: Name,
    report: &'a dyn Report,
}

/// A trial whose record is on disk, so that it may safely launch its VM.
struct UnderWay<'a> {
    trial: &'a Trial<'a>,
    provider: Arc<dyn Provider>,
    request: LaunchRequest,
    record: Record,
}

impl<'a> Trial<'a> {
    pub fn new(
        pool: &PoolConfig,
        vm_type: Arc<VmType>,
        data_dir: &'a Path,
        fleet_id: &Name,
        report: &'a dyn Report,
    ) -> Self {
        let pool = pool.with_lifetime_at_most(2 * pool.tuning.start_timeout + SPARE_LIFE);
        Self { pool, vm_type, data_dir, fleet_id: fleet_id.clone(), report }
    }

    /// Describes what the trial will do and cost, for the user to agree to.
    pub fn plan(&self) -> String {
        let (VmType { name, price, billing, .. }, provider) =
            (&*self.vm_type, &self.pool.spec.provider);
        let paid = billing.paid(USUAL_TIME);
        let cost = match price.as_f64() {
            0.0 => "The settings give that type no price".into(),
            hourly => format!(
                "At {price} an hour, {} will cost about {:.3}",
                span(paid),
                hourly * paid.as_secs_f64() / 3600.0
            ),
        };
        format!(
            "This launches one VM of the type {name} at {provider}, and stops it within a few minutes. {cost}."
        )
    }

    /// Runs the trial. `signals` receives the signals that ask the process to end. The first one cuts the trial short,
    /// but the VM is always stopped.
    pub async fn run(&self, mut signals: UnboundedReceiver<u8>) {
        let mut trial = match self.begin().await {
            Ok(trial) => trial,
            Err(problem) => {
                return self.tell("launch", Finding::of_problem(&problem), Instant::now());
            }
        };
        // An abandoned launch could still create a VM, so wait for the cloud's answer even after a signal.
        let launched = trial.launch_twice(&|| !signals.is_empty()).await;
        if let Some(vm) = launched {
            let has_passed = tokio::select! {
                biased;
                Some(_) = signals.recv() => {
                    self.tell("trial", interrupted(), Instant::now());
                    true
                }
                passed = trial.look_at(&vm.provider_id) => passed.is_some(),
            };
            if !has_passed {
                trial.show_console(&vm.provider_id).await;
            }
        }
        let (began, UnderWay { provider, record, .. }) = (Instant::now(), trial);
        let calm = async {
            while signals.recv().await.is_some() {
                self.report.note("the VM is being stopped, so that it costs no more");
            }
            std::future::pending().await
        };
        let finding = tokio::select! {
            finding = stop::stop(&*provider, &self.pool.tuning, record, STOP_PATIENCE, self.report) => finding,
            never = calm => never,
        };
        self.tell("stop", finding, began);
    }

    async fn begin(&self) -> Result<UnderWay<'_>, String> {
        let (provider, number) = (self.pool.connect(self.data_dir).await?, rand::random::<u32>());
        let scope = Scope {
            fleet_id: self.fleet_id.clone(),
            pool: format!("{POOL_PREFIX}{number:08x}").into(),
        };
        let vm_id = format!("vm-1-{number:08x}").parse().map_err(|_| "the VM has no valid id")?;
        let (vm_type, zone, token) = (self.vm_type.clone(), Name::default(), String::new());
        let request = LaunchRequest { scope, vm_id, vm_type, zone, token };
        let account = within(self.pool.tuning.call_timeout, provider.identify(None)).await;
        let account = account.map_err(|error| error.message)?;
        let record = Record::create(self.data_dir, &self.pool, account, &request)?;
        Ok(UnderWay { trial: self, provider, request, record })
    }

    fn tell(&self, step: &'static str, finding: Finding, began: Instant) {
        let seconds = Some(began.elapsed().as_millis() as f64 / 1000.0);
        self.report.line(Line { seconds, ..Line::new(Some(&self.pool.spec.name), step, finding) });
    }

    /// Runs a step, times it and reports it. Returns the step's value if it passed.
    async fn step<T>(
        &self,
        name: &'static str,
        step: impl Future<Output = Answer<(T, String)>>,
    ) -> Option<T> {
        let began = Instant::now();
        let (value, finding) = step
            .await
            .map_or_else(|it| (None, it), |(value, said)| (Some(value), Finding::passed(said)));
        self.tell(name, finding, began);
        value
    }

    /// Like `step`, for a step whose result later steps do not need. Returns `None` only on failure, so the trial goes
    /// on after "cannot tell".
    async fn aside(&self, name: &'static str, step: impl Future<Output = Finding>) -> Option<()> {
        let (began, finding) = (Instant::now(), step.await);
        let has_failed = finding.outcome == Outcome::Failed;
        self.tell(name, finding, began);
        (!has_failed).then_some(())
    }
}

fn interrupted() -> Finding {
    Finding::failed("it was interrupted", "run it again")
}

impl UnderWay<'_> {
    /// Runs the steps that come after the launch. `None` if one of them fails.
    async fn look_at(&self, id: &Name) -> Option<()> {
        let address = self.trial.step("list", self.wait_for_listing(id)).await?;
        self.trial.aside("find", self.find(id)).await?;
        if let Some(port) = self.trial.pool.tuning.ready_port {
            self.trial.step("ready", self.wait_for_port(&address, port)).await?;
        }
        self.visit(id, &address).await
    }

    async fn show_console(&self, id: &str) {
        match within(self.trial.pool.tuning.call_timeout, self.provider.console(id)).await {
            Ok(Some(log)) if !log.trim().is_empty() => {
                let lines = Vec::from_iter(log.lines());
                self.trial
                    .report
                    .console(&lines[lines.len().saturating_sub(CONSOLE_LINES)..].join("\n"));
            }
            Ok(Some(_)) => self.trial.report.note("the VM has written nothing to its console yet"),
            Ok(None) => {}
            Err(error) => {
                self.trial.report.note(&format!("the VM's console cannot be read: {error}"))
            }
        }
    }
}
