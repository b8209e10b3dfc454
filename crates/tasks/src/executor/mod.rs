//! The executor makes the VMs run the attempts that have been committed, as the reconciler makes the cloud match the
//! fleet.
//!
//! Each VM that has had an attempt gets a *worker*, which keeps one *session* with the agent there. The folders on the
//! VM are the record of what has run, and a worker remembers nothing that matters. So a new connection, a restart and a
//! failover all begin in the same way: by comparing the committed attempts with what the VM has.

mod attempt;
mod collect;
mod deliver;
mod dial;
mod mover;
mod protocol;
mod session;
mod stage;
mod start;
mod warm;
mod worker;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use fleetfit_config::TaskSettings;
use fleetfit_core::{Name, VmId};
use fleetfit_storage::Storages;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use crate::error::Result;
use crate::store::Store;
use crate::{Engine, ErrorKind, Sealer};
pub use dial::{Access, Dial, Dialler, Pipes};
pub(crate) use session::Session;
pub(crate) use warm::unknown_handed;

/// The most transfers between VMs and the store at once. Each holds a few parts in memory.
const TRANSFERS: usize = 32;

/// What all workers share.
pub(crate) struct Context {
    pub(crate) engine: Arc<dyn Engine>,
    pub(crate) store: Store,
    /// The folders and buckets that workspaces may use.
    storage: Storages,
    pub(crate) dial: Arc<dyn Dial>,
    pub(crate) sealer: Sealer,
    pub(crate) settings: TaskSettings,
    transfers: Semaphore,
    sessions: Mutex<BTreeMap<VmId, Weak<Session>>>,
}

impl Context {
    pub(crate) fn new(
        engine: Arc<dyn Engine>,
        (store, storage): (Store, Storages),
        dial: Arc<dyn Dial>,
        sealer: Sealer,
        settings: TaskSettings,
    ) -> Self {
        let (transfers, sessions) = (Semaphore::new(TRANSFERS), Mutex::default());
        Self { engine, store, storage, dial, sealer, settings, transfers, sessions }
    }

    /// Refuses a pool that cannot run commands.
    pub(crate) fn check_pool(&self, pool: &Name) -> Result<()> {
        self.dial.check(pool).map_err(|why| ErrorKind::NotSetUp.error(why))
    }

    /// The session with a VM's agent. `None` unless the VM is connected just now.
    pub(crate) fn session(&self, vm: VmId) -> Option<Arc<Session>> {
        self.sessions.lock().get(&vm)?.upgrade()
    }
}

/// Runs the executor until the engine stops. Dropping the future closes every connection, but the commands run on.
pub(crate) async fn run(
    context: Arc<Context>,
    discards: mpsc::UnboundedSender<Name>,
) -> Option<()> {
    let ((sender, mut new_vms), max_total) =
        (mpsc::unbounded_channel(), context.settings.max_total);
    context
        .engine
        .decide(move |books, _, _| books.attach_executor(sender, discards, max_total))
        .await?;
    let mut workers = JoinSet::new();
    loop {
        let (vm, wakes) = new_vms.recv().await?;
        while workers.try_join_next().is_some() {}
        workers.spawn(worker::run(context.clone(), vm, wakes));
    }
}
