//! The gRPC services. They convert between the wire format and the core's types, so that the engine and the reconciler
//! need not know the wire format.

mod answer;
mod backup;
mod costs;
mod errors;
mod exec;
mod fleet;
mod login;
mod operation;
mod page;
mod placement;
mod request;
mod servers;
mod tasks;
mod teams;
mod watch;
mod wire;

use std::path::PathBuf;
use std::sync::Arc;

use fleetfit_servers::Servers;
use fleetfit_tasks::Tasks;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::access::Caller;
use crate::engine::Concern;
use crate::metrics::Readings;
use crate::node::Logins;
use crate::reconciler::Reports;
use crate::{Engine, Node, Turn};
pub(crate) use errors::ApiError;
pub(crate) use wire::{attempt_end, task, task_counts, task_state};

/// Implements the services.
pub(crate) struct Api {
    pub(crate) engine: Engine,
    pub(crate) tasks: Tasks,
    servers: Servers,
    reports: Reports,
    logins: Logins,
    /// When the store was last filled from a backup.
    restored: Option<fleetfit_core::Timestamp>,
    /// The daemon's own files, which must not be copied to a VM, according to the settings in force.
    pub(crate) private_paths: Mutex<Vec<PathBuf>>,
    /// Cancelled at shutdown. It ends watches and waits, so that the shutdown need not wait for them.
    closing: CancellationToken,
    watchers: Arc<watch::Watchers>,
    /// Allows one backup at a time, since each keeps an old copy of the fleet in memory.
    backups: Arc<Semaphore>,
}

/// What an operator's call acted on, for the log. It travels in the reply's extensions.
#[derive(Clone)]
pub(crate) struct Target(pub(crate) String);

type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

impl Api {
    pub(crate) fn new(
        node: &Node,
        (tasks, servers): (Tasks, Servers),
        closing: CancellationToken,
        max_watchers: u32,
    ) -> Self {
        let (watchers, backups) = (watch::Watchers::new(max_watchers), Arc::new(Semaphore::new(1)));
        Self {
            engine: node.engine().clone(),
            tasks,
            servers,
            reports: node.reports.clone(),
            logins: node.logins.clone(),
            restored: node.restored,
            private_paths: Mutex::default(),
            closing,
            watchers,
            backups,
        }
    }

    pub(crate) async fn readings(&self) -> Result<Readings, ApiError> {
        let (pending, (watchers, watcher_lag)) =
            (self.engine.pending(), self.watchers.count_and_lag(self.engine.feed.revision()));
        let anyone = Caller::default();
        let (fleet, tasks) =
            tokio::join!(self.fleet_status(&anyone), self.engine.run(|turn| turn.books.readings()));
        Ok(Readings { fleet: fleet?, tasks: tasks?, pending, watchers, watcher_lag })
    }

    /// Some of a pool's queued jobs, each with why it waits.
    pub(crate) async fn queued_jobs(
        &self,
        caller: &Caller,
        pool: &str,
        most: usize,
    ) -> Result<Vec<fleetfit_proto::current::Job>, ApiError> {
        let (team, pool) = (caller.has_team().then(|| caller.team().clone()), pool.into());
        let jobs =
            self.engine.run(move |turn| turn.fleet.list_queued(&pool, team.as_ref(), most)).await?;
        Ok(jobs.iter().map(|job| wire::job(job)).collect())
    }

    /// A pool's newest events, newest first. A team sees only the events of its own jobs.
    pub(crate) fn recent_events(
        &self,
        caller: &Caller,
        pool: &str,
        most: usize,
    ) -> Vec<fleetfit_proto::current::Event> {
        let own = fleetfit_core::Labels::default().of_team(caller.team());
        let is_seen = |change: &fleetfit_core::Change| {
            own.is_empty()
                || matches!(Concern::of(change), Concern::Jobs([Some(labels), _]) if labels.matches(&own))
        };
        let events = self.engine.feed.newest(most, |event| {
            event.change.pool().is_some_and(|name| name == pool) && is_seen(&event.change)
        });
        events.iter().map(wire::event).collect()
    }

    /// Runs a caller's command, which may be refused. Returns its result, and the fleet's revision after it.
    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Turn<'_>) -> Result<T, fleetfit_core::Refusal> + Send + 'static,
    ) -> Result<(T, i64), ApiError> {
        let work =
            |turn: &mut Turn<'_>| work(turn).map(|done| (done, turn.fleet.revision() as i64));
        Ok(self.engine.call(1, work).await??)
    }
}
