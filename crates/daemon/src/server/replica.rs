//! Life as one of several replicas: follow the journal, take the lead when it is free, and start
//! over on losing it.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Retention;
use fleetfit_store::etcd::{Cluster, EtcdStore};
use fleetfit_store::{Error, Recovered, Result, Store};
use tokio::time::sleep;
use tokio_util::sync::DropGuard;

use super::forward::Leader;
use super::{Duty, GRACE, ServeError, Server, Shared};
use crate::access::Access;
use crate::config::EtcdConfig;

/// How often a standby looks at the leader's entry and the journal.
const POLL: Duration = Duration::from_millis(100);
/// How long a leader that is told to stop answers calls in flight before it hands over.
const HANDOVER_GRACE: Duration = Duration::from_millis(300);

impl Server {
    pub(super) async fn replicate(&mut self, etcd: &EtcdConfig) -> Result<(), ServeError> {
        let cluster = crate::etcd::cluster(&self.config, etcd)?;
        let bound = self.grpc.as_ref().map_or(self.config.listen, |(address, _)| *address);
        let address = crate::etcd::advertised(&self.config, etcd, bound)?;
        self.serve_grpc();
        loop {
            let pools = self.config.pools.clone();
            let Some((store, recovered)) = self.stand_by(&cluster, &address).await? else {
                self.close(GRACE).await;
                return Ok(());
            };
            let outcome = self.lead_on(&store, recovered).await;
            self.shared.set_duty(None).await;
            store.resign().await;
            match outcome {
                Err(ServeError::Store(_, cause @ (Error::Deposed(_) | Error::Io(_)))) => {
                    tracing::warn!("no longer leading: {} {cause}", self.config.store_name());
                }
                // A standby cannot try the pools of a reload until it leads.
                Err(cause @ (ServeError::Refused(_) | ServeError::Config(_)))
                    if self.config.pools != pools =>
                {
                    tracing::error!(%cause, "the reloaded pools were refused, and the old ones stay");
                    self.shared.metrics.reload_ok.set(0);
                    self.config.pools = pools;
                }
                done => return done,
            }
        }
    }

    /// `Ok` if the daemon was told to stop. Whatever it had decided and not stored ends with the term.
    async fn lead_on(&mut self, store: &EtcdStore, recovered: Recovered) -> Result<(), ServeError> {
        let mut term = self.begin_term(recovered).await?;
        let outcome = tokio::select! {
            outcome = self.lead(&mut term) => outcome,
            () = store.expired() => Err(Error::Deposed("its lease could not be renewed".into())),
        };
        outcome.map_err(|cause| ServeError::store(&self.config, cause))?;
        self.close(HANDOVER_GRACE).await;
        Ok(())
    }

    /// Returns once this replica leads, with the fleet up to date. `None` if it was told to stop.
    async fn stand_by(
        &mut self,
        cluster: &Arc<Cluster>,
        address: &str,
    ) -> Result<Option<(Arc<EtcdStore>, Recovered)>, ServeError> {
        let (shared, retention) = (self.shared.clone(), self.config.engine.retention);
        let standby =
            Standby { cluster, address, shared: &shared, retention, copy: None, following: None };
        let mut elected = std::pin::pin!(standby.run());
        loop {
            let outcome = tokio::select! {
                outcome = &mut elected => outcome.map(Some),
                () = self.stop.cancelled() => Ok(None),
                Some(new) = self.reloads.recv() => match self.reload(new, None).await {
                    Ok(()) => continue,
                    Err(cause) => Err(cause),
                },
            };
            return outcome.map_err(|cause| ServeError::store(&self.config, cause));
        }
    }
}

struct Standby<'a> {
    cluster: &'a Arc<Cluster>,
    address: &'a str,
    shared: &'a Shared,
    retention: Retention,
    /// The fleet as of the last look. `None` until it has been read.
    copy: Option<Recovered>,
    /// The term that calls are forwarded to, and with which certificates. Dropping the guard ends
    /// those calls.
    following: Option<(i64, Arc<Access>, DropGuard)>,
}

impl Standby<'_> {
    /// Waits out any trouble with etcd. It fails only on data that no replica could serve.
    async fn run(mut self) -> Result<(Arc<EtcdStore>, Recovered)> {
        loop {
            match self.look().await {
                Ok(Some(elected)) => return Ok(elected),
                Ok(None) => {}
                Err(Error::Io(cause)) => {
                    tracing::warn!(%cause, "etcd is out of reach");
                    self.follow(None).await;
                }
                Err(cause) => return Err(cause),
            }
            sleep(POLL).await;
        }
    }

    async fn look(&mut self) -> Result<Option<(Arc<EtcdStore>, Recovered)>> {
        let view = self.cluster.view().await?;
        // An entry with this replica's own address is from its last life, and will run out.
        self.follow(
            view.leader
                .clone()
                .filter(|(address, _)| !address.is_empty() && address != self.address),
        )
        .await;
        // Reading comes before campaigning, so that a replica that is ready wins over one that is not.
        self.catch_up(view.store).await?;
        if view.leader.is_some() {
            return Ok(None);
        }
        let Some(store) = self.cluster.campaign(self.address).await? else { return Ok(None) };
        if let Err(cause) = self.catch_up(store.clone()).await {
            store.resign().await;
            return Err(cause);
        }
        Ok(self.copy.take().map(|copy| (store, copy)))
    }

    async fn catch_up(&mut self, store: Arc<dyn Store>) -> Result<()> {
        if let Some(copy) = &mut self.copy {
            match copy.catch_up_from(store.clone()).await {
                // It has fallen behind the history that is kept, or the store was replaced.
                Err(Error::Damaged(_)) => {}
                outcome => return outcome,
            }
        }
        let known = self.copy.take().map(|copy| copy.fleet.id().clone()).unwrap_or_default();
        if self.copy.insert(Recovered::read(store, self.retention).await?).fleet.id().is_empty()
            && !known.is_empty()
        {
            return Err(Error::Damaged(format!("it held the fleet {known}, and is now empty")));
        }
        Ok(())
    }

    async fn follow(&mut self, leader: Option<(String, i64)>) {
        let access = self.shared.access();
        let current =
            self.following.as_ref().map(|(term, old, _)| (*term, Arc::ptr_eq(old, &access)));
        if current == leader.as_ref().map(|(_, term)| (*term, true)) {
            return;
        }
        let gone = self.shared.closing.child_token();
        self.following =
            leader.as_ref().map(|(_, term)| (*term, access.clone(), gone.clone().drop_guard()));
        let duty = leader.and_then(|(url, _)| {
            tracing::info!(leader = url, "standing by");
            let leader =
                Leader::new(&url, access.tls.as_ref().map(|tls| tls.to_leader.clone()), gone);
            leader
                .inspect_err(|cause| {
                    tracing::error!(url, ?cause, "cannot forward calls to the leader")
                })
                .ok()
        });
        self.shared.set_duty(duty.map(|leader| Duty::Follow(Arc::new(leader)))).await;
    }
}
