//! The main loop of a replica: stand by, take the lead when it is free, and start over on losing it.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::PoolSpec;
use fleetfit_store::etcd::EtcdStore;
use fleetfit_store::{Error, Recovered};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::providers::Providers;
use super::seen::Seen;
use super::standby::{Replica, Standby};
use super::{GRACE, ServeError, Server};
use crate::config::EtcdConfig;

/// How long a leader that is told to stop answers calls in flight before it hands over.
const HANDOVER_GRACE: Duration = Duration::from_millis(300);
/// The pause after etcd has refused a write. Without it, a replica that can win the election but cannot write would
/// loop at full speed.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);
const NOTE_EVERY: Duration = Duration::from_millis(100);

impl Server {
    pub(super) async fn replicate(&mut self, etcd: &EtcdConfig) -> Result<(), ServeError> {
        let bound = self.grpc.as_ref().map_or(self.config.listen, |(address, _)| *address);
        let replica = Replica {
            cluster: self.cluster.insert(crate::etcd::cluster(&self.config, etcd)?).clone(),
            address: etcd.advertised(&self.config, bound)?,
            config: self.config.clone(),
            seen: Seen::load(&self.config, etcd),
            takeover: Default::default(),
        };
        let _saving = AbortOnDropHandle::new(tokio::spawn(replica.seen.clone().keep_saved()));
        self.serve_grpc();
        let outcome = self.take_turns(&replica).await;
        replica.seen.save().await;
        outcome
    }

    async fn take_turns(&mut self, replica: &Replica) -> Result<(), ServeError> {
        while let Some((store, recovered)) = self.stand_by(replica).await? {
            let outcome = self.lead_on(replica, &store, recovered).await;
            self.shared.set_duty(None).await;
            let Err(ServeError::Store(
                name,
                cause @ (Error::Deposed(_) | Error::Io(_) | Error::Refused(_)),
            )) = outcome
            else {
                store.resign().await;
                return outcome;
            };
            self.shared.set_trouble(Some(format!("no longer leading: {name} {cause}"))).await;
            store.resign().await;
            if matches!(cause, Error::Refused(_)) {
                sleep(REFUSAL_PAUSE).await;
            }
        }
        self.close(GRACE).await;
        Ok(())
    }

    /// Leads for one term. Returns `Ok` if the daemon was told to stop. Anything decided but not stored is dropped with
    /// the term.
    async fn lead_on(
        &mut self,
        replica: &Replica,
        store: &EtcdStore,
        recovered: Recovered,
    ) -> Result<(), ServeError> {
        let mut unknown = Vec::new();
        if let Some((pools, why)) =
            replica.takeover.instead_of_own(&self.config, &recovered.fleet).await
        {
            tracing::error!(
                why,
                "this replica's pools were refused, and those that were last committed stay"
            );
            self.shared.metrics.reload_ok.set(0);
            let committed = recovered.fleet.pools(recovered.fleet.time()).into_iter();
            let missing =
                committed.filter(|it| pools.iter().all(|pool| pool.spec.name != it.spec.name));
            unknown.extend(
                missing.map(|pool| super::stand_in::runtime(PoolSpec::clone(&pool.settings))),
            );
            self.config.pools = pools;
        }
        let mut term = self.begin_term(recovered, unknown, Providers::default()).await?;
        let (fleet_id, feed) = (term.fleet_id.clone(), term.engine().feed.clone());
        let note = async {
            loop {
                replica.seen.advance(&fleet_id, feed.revision());
                sleep(NOTE_EVERY).await;
            }
        };
        let outcome = tokio::select! {
            outcome = self.lead(&mut term) => outcome,
            () = store.expired() => Err(Error::Deposed("its lease could not be renewed".into())),
            () = note => unreachable!("it has no end"),
        };
        if outcome.is_ok() {
            self.close(HANDOVER_GRACE).await;
        }
        replica.seen.advance(&fleet_id, feed.revision());
        replica.takeover.led_with(&self.config.pools);
        outcome.map_err(|cause| ServeError::store(&self.config, cause))
    }

    /// Returns once this replica leads, with the fleet up to date. `None` if it was told to stop.
    async fn stand_by(
        &mut self,
        replica: &Replica,
    ) -> Result<Option<(Arc<EtcdStore>, Recovered)>, ServeError> {
        let shared = self.shared.clone();
        let mut elected = std::pin::pin!(Standby::new(replica, &shared).run());
        loop {
            let outcome = tokio::select! {
                outcome = &mut elected => outcome.map(Some),
                () = self.stop.cancelled() => Ok(None),
                Some(new) = self.reloads.recv() => {
                    let old = self.config.pools.clone();
                    let outcome = self.reload(new, None).await;
                    if self.config.pools != old {
                        replica.takeover.reloaded(old);
                    }
                    match outcome {
                        Ok(()) => continue,
                        Err(cause) => Err(cause),
                    }
                }
            };
            return outcome.map_err(|cause| ServeError::store(&self.config, cause));
        }
    }
}
