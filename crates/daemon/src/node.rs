//! A recovered fleet with its engine and reconcilers running: the daemon without its network.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use fleetfit_core::{Epoch, Name, Refusal, Timestamp};
use fleetfit_provider::local::Local;
use fleetfit_provider::{Scope, Ssh};
use fleetfit_servers::{Prepared, Servers};
use fleetfit_store::Recovered;
use fleetfit_tasks::{Parts, Sealer, Tasks};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio_util::task::AbortOnDropHandle;

use crate::engine::{Layers, Writer};
use crate::reconciler::{self, Reports};
use crate::{Clock, Engine, EngineSettings, Metrics, PoolRuntime, adviser};

/// A running fleet. Dropping it stops all of its tokio tasks at once, as a crash would.
pub struct Node {
    engine: Engine,
    pub(crate) reports: Reports,
    pub(crate) logins: Logins,
    pub(crate) restored: Option<Timestamp>,
    writer: AbortOnDropHandle<fleetfit_store::Result<Infallible>>,
    reconcilers: BTreeMap<Name, (PoolRuntime, AbortOnDropHandle<()>)>,
    advisers: BTreeMap<Name, AbortOnDropHandle<Option<()>>>,
    /// The executor of tasks. `None` until `start_tasks` is called.
    executor: Option<AbortOnDropHandle<()>>,
    /// The background task that uploads game servers' files to the store.
    supplier: Option<AbortOnDropHandle<()>>,
    rng: StdRng,
}

/// How to reach the VMs of each pool that can run commands.
pub(crate) type Logins = Arc<Mutex<BTreeMap<Name, Login>>>;

#[derive(Clone)]
pub(crate) enum Login {
    Ssh(Arc<Ssh>),
    Local(Local),
}

#[derive(Debug, thiserror::Error)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum NodeError {
    #[error(transparent)]
    Store(#[from] fleetfit_store::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl Node {
    /// Starts the engine. Nothing is launched or stopped until [`Node::configure`]. `rng` gives the
    /// ids of a new fleet and of this run, so it must be unpredictable outside tests.
    pub async fn start(
        mut recovered: Recovered,
        settings: EngineSettings,
        clock: Clock,
        mut rng: StdRng,
        metrics: Arc<Metrics>,
    ) -> Result<Self, NodeError> {
        let mut layers = Layers::read(&recovered.fleet).map_err(fleetfit_store::Error::Damaged)?;
        let (journal, restored) = (recovered.open_journal().await?, recovered.restored_at().await?);
        let clock = clock.align(&mut recovered.fleet, settings.trust_clock);
        let new_id = format!("ff-{:016x}", rng.random::<u64>());
        recovered.fleet.begin(&new_id, Epoch(rng.random()), clock.now());
        layers.books.release_held_jobs(&mut recovered.fleet, clock.now());
        let (writer, engine) = Writer::new(recovered, layers, journal, settings, clock, metrics);
        let writer = AbortOnDropHandle::new(tokio::spawn(writer.run()));
        let reports = Arc::new(Mutex::default());
        Ok(Self {
            engine,
            reports,
            logins: Logins::default(),
            restored,
            writer,
            reconcilers: BTreeMap::new(),
            advisers: BTreeMap::new(),
            executor: None,
            supplier: None,
            rng,
        })
    }

    /// Replaces the fleet's pools with these. If the new pools are refused, the old ones carry on.
    pub async fn configure(&mut self, pools: &[PoolRuntime]) -> Result<(), NodeError> {
        let specs: Vec<_> = pools.iter().map(PoolRuntime::full_spec).collect();
        let configured = self.engine.run(move |turn| {
            turn.fleet.configure(&specs, turn.now).map(|()| turn.fleet.id().clone())
        });
        let fleet_id = match configured.await {
            Ok(fleet_id) => fleet_id?,
            Err(_) => return Err(self.failure().await.into()),
        };
        let logins = pools.iter().filter_map(|PoolRuntime { spec, provider, .. }| {
            let login = provider.ssh().map(Login::Ssh).or(provider.local().map(Login::Local))?;
            Some((spec.name.clone(), login))
        });
        *self.logins.lock() = logins.collect();
        self.start_advisers(pools);
        // A reconciler whose provider and tuning are unchanged keeps running, since a restart would cut off its calls.
        let unchanged = |old: &PoolRuntime, new: &PoolRuntime| {
            old.spec.name == new.spec.name
                && Arc::ptr_eq(&old.provider, &new.provider)
                && old.tuning == new.tuning
        };
        self.reconcilers.retain(|_, (old, _)| pools.iter().any(|new| unchanged(old, new)));
        self.reports.lock().retain(|name, _| self.reconcilers.contains_key(name));
        for pool in pools {
            if self.reconcilers.contains_key(&pool.spec.name) {
                continue;
            }
            let name = pool.spec.name.clone();
            let scope = Scope { fleet_id: fleet_id.clone(), pool: name.clone() };
            let rng = StdRng::from_rng(&mut self.rng);
            let (report, task) = reconciler::start(self.engine.clone(), pool.clone(), scope, rng);
            self.reports.lock().insert(name.clone(), report);
            self.reconcilers.insert(name, (pool.clone(), task));
        }
        Ok(())
    }

    /// Starts the executor, which runs tasks. Until this is called, tasks are only stored.
    #[doc(hidden)]
    pub fn start_tasks(&mut self, fleet_id: Name, parts: Parts) -> Tasks {
        let rng = StdRng::from_rng(&mut self.rng);
        let (tasks, work) = Tasks::new(Arc::new(self.engine.clone()), fleet_id, parts, rng);
        self.executor = Some(AbortOnDropHandle::new(tokio::spawn(work)));
        tasks
    }

    /// Replaces the configured kinds of game server. Until the first call, no server is started or stopped.
    #[doc(hidden)]
    pub async fn configure_servers(
        &mut self,
        tasks: &Tasks,
        kinds: Arc<[Prepared]>,
        sealer: &Sealer,
    ) -> Result<Servers, NodeError> {
        // Stop the upload for the earlier settings, so that it cannot finish after this one.
        if let Some(earlier) = self.supplier.take() {
            earlier.abort();
            _ = earlier.await;
        }
        let servers = Servers::new(Arc::new(self.engine.clone()), tasks.clone());
        let Ok(supply) = servers.configure(kinds, sealer).await else {
            return Err(self.failure().await.into());
        };
        self.supplier = Some(AbortOnDropHandle::new(tokio::spawn(async { _ = supply.await })));
        Ok(servers)
    }

    /// Starts an adviser for each pool that has shadows, and stops the rest. An adviser that is already running notices
    /// new settings by itself.
    fn start_advisers(&mut self, pools: &[PoolRuntime]) {
        let advised =
            || pools.iter().filter(|pool| pool.spec.has_shadows()).map(|pool| &pool.spec.name);
        self.advisers.retain(|name, _| advised().any(|own| own == name));
        for name in advised() {
            let start = || tokio::spawn(adviser::advise(self.engine.clone(), name.clone()));
            self.advisers.entry(name.clone()).or_insert_with(|| AbortOnDropHandle::new(start()));
        }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Waits for the store to fail, after which the node serves nothing. Once it has returned, it
    /// must not be called again.
    pub async fn failure(&mut self) -> fleetfit_store::Error {
        match (&mut self.writer).await {
            Ok(Err(cause)) => cause,
            Err(panic) => std::io::Error::other(panic).into(),
        }
    }
}
