//! A replica that does not lead. It follows the journal, forwards calls to the leader, and tries to take the lead when
//! nobody has it.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Timestamp;
use fleetfit_store::etcd::{Cluster, EtcdStore};
use fleetfit_store::{Error, Recovered, Result, Store};
use tokio::time::sleep;
use tokio_util::sync::DropGuard;

use super::forward::Leader;
use super::seen::Seen;
use super::takeover::Takeover;
use super::{Duty, Shared};
use crate::access::Access;
use crate::config::Config;

/// How often a standby looks at the leader's entry and the journal.
const POLL: Duration = Duration::from_millis(100);
const POLL_WHILE_REFUSED: Duration = Duration::from_millis(500);

/// The state that a replica keeps from one term to the next.
pub(super) struct Replica {
    pub(super) cluster: Arc<Cluster>,
    pub(super) address: String,
    /// The settings as they were at start-up. Only those that cannot be reloaded are read from this copy.
    pub(super) config: Config,
    pub(super) seen: Arc<Seen>,
    pub(super) takeover: Takeover,
}

pub(super) struct Standby<'a> {
    replica: &'a Replica,
    shared: &'a Shared,
    /// The standby's copy of the fleet, and when its store was restored. `None` until the fleet has been read.
    copy: Option<(Recovered, Option<Timestamp>)>,
    /// The leader's term that calls are forwarded to, and the certificates that they use. Dropping the guard ends those
    /// calls.
    following: Option<(i64, Arc<Access>, DropGuard)>,
    /// Whether the store has lost data that this replica has seen. Calls are then not forwarded to its leader.
    is_suspect: bool,
}

impl<'a> Standby<'a> {
    pub(super) fn new(replica: &'a Replica, shared: &'a Shared) -> Self {
        Self { replica, shared, copy: None, following: None, is_suspect: false }
    }

    /// Stands by until this replica is elected. It waits out any trouble with etcd, and fails only on data that no
    /// replica could serve.
    pub(super) async fn run(mut self) -> Result<(Arc<EtcdStore>, Recovered)> {
        let name = self.replica.config.store_name();
        loop {
            let (trouble, pause) = match self.look().await {
                Ok(Some(elected)) => return Ok(elected),
                Ok(None) if self.following.is_none() => (self.shared.trouble(), POLL),
                Ok(None) => (None, POLL),
                Err(Error::Io(cause)) => (Some(format!("etcd is out of reach: {cause}")), POLL),
                Err(cause @ Error::Refused(_)) => {
                    (Some(format!("{name} {cause}")), POLL_WHILE_REFUSED)
                }
                Err(cause) => return Err(cause),
            };
            if trouble.is_some() {
                self.follow(None).await;
            }
            self.shared.set_trouble(trouble).await;
            sleep(pause).await;
        }
    }

    async fn look(&mut self) -> Result<Option<(Arc<EtcdStore>, Recovered)>> {
        let Replica { cluster, address, .. } = self.replica;
        let view = cluster.view().await?;
        // A leader entry with no address belongs to a restore. One with this replica's own address is left from its
        // previous term or process.
        let is_restoring = view.leader.as_ref().is_some_and(|(leader, _)| leader.is_empty());
        let leader = view.leader.clone().filter(|(leader, _)| !is_restoring && leader != address);
        self.follow(leader.clone().filter(|_| !self.is_suspect)).await;
        if is_restoring {
            self.copy = None;
            return Ok(None);
        }
        // Catch up before campaigning, so that a replica that is up to date wins over one that is not.
        self.catch_up(view.store).await?;
        if view.leader.is_some() {
            return Ok(None);
        }
        let Some(store) = cluster.campaign(address).await? else { return Ok(None) };
        if let Err(cause) = self.catch_up(store.clone()).await {
            store.resign().await;
            return Err(cause);
        }
        Ok(self.copy.take().map(|(copy, _)| (store, copy)))
    }

    async fn catch_up(&mut self, store: Arc<dyn Store>) -> Result<()> {
        let caught_up = match &mut self.copy {
            Some((copy, _)) if !copy.fleet.id().is_empty() => {
                match copy.catch_up_from(store.clone()).await {
                    // The copy has fallen behind the history that is kept, or the store was replaced.
                    Err(Error::Damaged(_)) => false,
                    outcome => outcome.map(|()| true)?,
                }
            }
            _ => false,
        };
        if !caught_up {
            self.copy = None;
            let copy = Recovered::read(store, self.replica.config.engine.retention).await?;
            let restored = copy.restored_at().await?;
            self.copy = Some((copy, restored));
        }
        let (copy, restored) = self.copy.as_ref().expect("it has just been read");
        let checked = self.replica.seen.check(&copy.fleet, *restored);
        self.is_suspect = checked.is_err();
        checked.map_err(|problem| Error::Refused(format!("it {problem}")))?;
        self.replica.takeover.looked(&copy.fleet);
        Ok(())
    }

    async fn follow(&mut self, leader: Option<(String, i64)>) {
        let access = self.shared.access();
        let certificates = |access: &Access| {
            access.tls.as_ref().map(|tls| (tls.peer_authorities.clone(), tls.identity.clone()))
        };
        let current = self
            .following
            .as_ref()
            .map(|(term, old, _)| (*term, certificates(old) == certificates(&access)));
        if current == leader.as_ref().map(|(_, term)| (*term, true)) {
            return;
        }
        let gone = self.shared.closing.child_token();
        self.following =
            leader.as_ref().map(|(_, term)| (*term, access.clone(), gone.clone().drop_guard()));
        let duty = leader.and_then(|(url, _)| {
            tracing::info!(leader = url, "standing by");
            let tls = access.tls.as_ref().map(crate::etcd::to_leader);
            Leader::new(&url, tls, self.replica.config.limits.max_streams, gone)
                .inspect_err(|cause| {
                    tracing::error!(url, ?cause, "cannot forward calls to the leader")
                })
                .ok()
        });
        self.shared.set_duty(duty.map(|leader| Duty::Follow(Arc::new(leader)))).await;
    }
}
