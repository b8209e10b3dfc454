//! A *term*: one period in which this process leads the fleet. With sled, the term lasts as long as the process.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_store::Recovered;
use fleetfit_tasks::Sealer;
use tokio_util::sync::DropGuard;
use tokio_util::task::AbortOnDropHandle;

use super::providers::Providers;
use super::{Duty, ServeError, Server, Shared};
use crate::access::Access;
use crate::api::Api;
use crate::config::{Config, ConfigError};
use crate::{Clock, Engine, Node, NodeError};

/// A commit that has taken this long counts as hung.
const HANG: Duration = Duration::from_secs(3);
const HANG_CHECK: Duration = Duration::from_millis(250);

/// Everything that runs during one term. Dropping it stops the engine and ends every stream.
pub(super) struct Term {
    #[cfg_attr(not(feature = "etcd"), expect(dead_code, reason = "only replicas remember it"))]
    pub(super) fleet_id: Name,
    node: Node,
    api: Arc<Api>,
    providers: Providers,
    dialler: Arc<fleetfit_tasks::Dialler>,
    _closing: DropGuard,
    _timeline: AbortOnDropHandle<()>,
}

impl Term {
    pub(super) fn engine(&self) -> &Engine {
        self.node.engine()
    }
}

impl Server {
    /// Starts the engine, the reconcilers and the API. `pools` are any committed pools that the settings lack, and
    /// `opened` are any providers that are already open.
    pub(super) async fn begin_term(
        &mut self,
        mut recovered: Recovered,
        mut pools: Vec<crate::PoolRuntime>,
        opened: Providers,
    ) -> Result<Term, ServeError> {
        let (config, revision, replayed) =
            (&self.config, recovered.end.revision, recovered.replayed);
        let providers = opened.connect(config, &opened.on_record(&recovered.fleet)).await?;
        let metrics = self.shared.metrics.clone();
        let settings = config.engine.clone();
        recovered.fleet.set_teams(config.teams.clone());
        let node = Node::start(recovered, settings, Clock::system(), rand::make_rng(), metrics);
        let mut node = node.await.map_err(|cause| self.blame(cause))?;
        pools.extend(providers.runtimes(config));
        node.configure(&pools).await.map_err(|cause| self.blame(cause))?;

        let costs = config.costs.clone();
        let begun = node.engine().run(move |turn| {
            turn.fleet.keep_costs(&costs, turn.now);
            turn.fleet.id().clone()
        });
        let Ok(fleet_id) = begun.await else {
            return Err(ServeError::store(config, node.failure().await));
        };
        crate::config::fleet_id::note(&config.data_dir, &fleet_id);

        if super::tasks::set_sizing(&node, config).await.is_err() {
            return Err(ServeError::store(config, node.failure().await));
        }
        let closing = self.shared.closing.child_token();
        let (tasks, dialler) =
            super::tasks::start(&mut node, &fleet_id, config, &pools, self.shared.tes.as_ref())?;
        let sealer = Sealer::new(config);
        let servers = node.configure_servers(&tasks, self.servers.clone(), &sealer).await;
        let servers = servers.map_err(|cause| self.blame(cause))?;
        let api = Arc::new(Api::new(
            &node,
            (tasks, servers),
            closing.clone(),
            config.limits.max_watchers,
        ));
        *api.private_paths.lock() = config.private_paths();
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let timeline = tokio::spawn(self.shared.timeline.clone().record(node.engine().clone()));
        self.shared.set_trouble(None).await;
        self.shared.set_duty(Some(Duty::Lead(api.clone()))).await;
        tracing::info!(revision, replayed, "leading the fleet");
        for spec in config.pools.iter().map(|pool| &pool.spec) {
            tracing::info!(name = %spec.name, provider = %spec.provider, policy = %spec.policy.name, "pool");
        }
        Ok(Term {
            fleet_id,
            node,
            api,
            providers,
            dialler,
            _closing: closing.drop_guard(),
            _timeline: AbortOnDropHandle::new(timeline),
        })
    }

    /// Applies reloads until the store fails, or until the daemon is told to stop, in which case it returns `Ok`.
    pub(super) async fn lead(&mut self, term: &mut Term) -> Result<(), fleetfit_store::Error> {
        let watchdog =
            watch_commits(self.shared.clone(), term.engine().clone(), self.config.store_name());
        let _watchdog = AbortOnDropHandle::new(tokio::spawn(watchdog));
        loop {
            tokio::select! {
                cause = term.node.failure() => return Err(cause),
                () = self.stop.cancelled() => return Ok(()),
                Some(new) = self.reloads.recv() => self.reload(new, Some(term)).await?,
            }
        }
    }

    /// Applies all of the new settings or none. Refused settings are only logged, and only a failure of the store is an
    /// error.
    pub(super) async fn reload(
        &mut self,
        new: Result<Config, ConfigError>,
        term: Option<&mut Term>,
    ) -> Result<(), fleetfit_store::Error> {
        let outcome = self.try_reload(new, term).await;
        self.shared.metrics.reload_ok.set(outcome.is_ok().into());
        match outcome {
            Ok(()) => tracing::info!("reloaded the settings"),
            Err(ServeError::Store(_, cause)) => return Err(cause),
            Err(cause) => {
                tracing::error!(%cause, "the new settings were refused, and the old ones stay")
            }
        }
        Ok(())
    }

    async fn try_reload(
        &mut self,
        new: Result<Config, ConfigError>,
        term: Option<&mut Term>,
    ) -> Result<(), ServeError> {
        let new = new?;
        let config = self.config.reloaded(&new);
        #[cfg(feature = "etcd")]
        let options =
            config.etcd.as_ref().map(|etcd| crate::etcd::options(&config, etcd)).transpose()?;
        let access = Access::load(&config)?;
        if let Some(key) = self.shared.access().dropped_by(&access) {
            return Err(config.blame(key, "is gone; turning that off takes a restart").into());
        }
        super::tasks::check_for_tasks(&config)?;
        let servers = super::tasks::prepare_servers(&config).await?;
        if let Some(term) = term {
            let all = term.providers.clone();
            let look = term
                .engine()
                .run(move |turn| (all.still_tied(turn.fleet), all.on_record(turn.fleet)));
            let Ok((kept, on_record)) = look.await else {
                return Err(ServeError::store(&config, term.node.failure().await));
            };
            let providers = kept.connect(&config, &on_record).await?;
            let pools = providers.runtimes(&config);
            term.node.configure(&pools).await.map_err(|cause| self.blame(cause))?;
            // A mock gets its new zones only here, so the pools must be configured a second time.
            providers.adopt_settings();
            term.node.configure(&pools).await.map_err(|cause| self.blame(cause))?;
            term.providers = providers;
            let teams = config.teams.clone();
            if term.engine().run(|turn| turn.fleet.set_teams(teams)).await.is_err()
                || super::tasks::set_sizing(&term.node, &config).await.is_err()
            {
                return Err(ServeError::store(&config, term.node.failure().await));
            }
            super::tasks::set_pools(&term.dialler, &config, &pools);
            let sealer = Sealer::new(&config);
            let configured = term.node.configure_servers(&term.api.tasks, servers.clone(), &sealer);
            configured.await.map_err(|cause| self.blame(cause))?;
            *term.api.private_paths.lock() = config.private_paths();
        }
        if config != new {
            tracing::warn!(
                "only pools, servers, teams' limits, tokens, passwords and certificates are reloaded; the other changes need a restart"
            );
        }
        #[cfg(feature = "etcd")]
        if let Some((cluster, options)) = self.cluster.as_ref().zip(options) {
            cluster.set_options(options);
        }
        self.shared.metrics.set_expiries(&access.expiries);
        self.shared.access.update(|old| *old = Arc::new(access));
        (self.config, self.servers) = (config, servers);
        Ok(())
    }

    fn blame(&self, cause: NodeError) -> ServeError {
        match cause {
            NodeError::Store(cause) => ServeError::store(&self.config, cause),
            NodeError::Refused(refusal) => ServeError::Refused(refusal),
        }
    }
}

/// Reports trouble while a commit hangs. A hung disk or etcd gives no error, so only the commit's age shows it.
async fn watch_commits(shared: Arc<Shared>, engine: Engine, store: String) {
    loop {
        tokio::time::sleep(HANG_CHECK).await;
        let hangs = engine.commit_age() > HANG;
        shared
            .set_trouble(hangs.then(|| format!("a commit to {store} has hung for over {HANG:?}")))
            .await;
    }
}
