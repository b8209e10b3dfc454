//! Keeps one VM connected, and makes what runs there match the committed attempts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, Vm, VmId};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::attempt::{self, input_names};
use super::protocol::{Hello, PREFIX, Request};
use super::{Context, Session};
use crate::books::{Intent, Orders};
use crate::store::Blob;

/// The first and the longest pause between tries to connect. A new VM refuses logins for a while, and OpenSSH 9.8 and
/// later would block an address whose logins failed much more often than this.
const PAUSES: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(8));
/// A connection that lasts this long shows that the VM can be reached.
const SOUND_CONNECTION: Duration = Duration::from_secs(30);

const HELPERS: usize = 8;

/// The parts of each attempt's outputs that are stored so far. This outlasts a connection, so that a large archive gets
/// through even if the connection keeps breaking.
pub(super) type Stored = Arc<Mutex<BTreeMap<Name, Blob>>>;

/// One connection, with what is known to be on its VM.
pub(super) struct Link {
    pub(super) context: Arc<Context>,
    pub(super) session: Arc<Session>,
    pub(super) boot: u64,
    pub(super) vm: Vm,
    /// The VM's public address, if it has one. The cloud is asked when the first warm task there is ready.
    pub(super) public_address: OnceCell<Option<Name>>,
    /// The attempts that have folders on the VM, or have been told to start.
    pub(super) folders: Mutex<BTreeSet<String>>,
    /// The archives of inputs, by their names on the VM. Each cell is set once the VM has the whole archive.
    pub(super) inputs: Mutex<BTreeMap<String, Arc<OnceCell<()>>>>,
    pub(super) stored: Stored,
    /// Limits the direct transfers between the VM and buckets, since each is a process on the VM.
    pub(super) helpers: Semaphore,
}

/// Runs until the VM closes or the engine stops. `wakes` has a message whenever the VM's orders may have changed.
pub(super) async fn run(context: Arc<Context>, id: VmId, mut wakes: mpsc::Receiver<()>) {
    work(&context, id, &mut wakes).await;
    context.sessions.lock().remove(&id);
}

async fn work(context: &Arc<Context>, id: VmId, wakes: &mut mpsc::Receiver<()>) -> Option<()> {
    let (mut out_of_reach, mut pause, stored) = (Duration::ZERO, Duration::ZERO, Stored::default());
    loop {
        let began = Instant::now();
        sleep(pause).await;
        let Some(vm) =
            context.engine.decide(move |books, fleet, _| books.vm_in_use(id, fleet)).await?
        else {
            (out_of_reach, pause) = (Duration::ZERO, Duration::ZERO);
            wakes.recv().await?;
            continue;
        };
        let dialled = tokio::select! {
            biased;
            dialled = context.dial.dial(&vm) => dialled,
            () = async { while wakes.recv().await.is_some() {} } => return None,
        };
        let (connected, was_reached) = (Instant::now(), dialled.is_ok());
        let why = match dialled {
            Ok((from, to)) => {
                let (session, carry) = Session::over(from, to);
                tokio::select! {
                    biased;
                    why = carry => why,
                    ended = follow_orders(context, &vm, session, wakes, &stored) => ended?,
                }
            }
            Err(why) => why,
        };
        context.engine.decide(move |books, _, now| books.lose_contact(id, now)).await?;
        if was_reached || pause.is_zero() {
            tracing::info!(vm = %id, ?why, "no connection for tasks; trying again");
        }
        if connected.elapsed() >= SOUND_CONNECTION {
            (out_of_reach, pause) = (Duration::ZERO, Duration::ZERO);
            continue;
        } else if context.dial.is_online(&vm.pool) {
            out_of_reach += began.elapsed();
        }
        let spans = (out_of_reach, context.settings.unreachable_timeout);
        context
            .engine
            .decide(move |books, fleet, now| books.out_of_reach(&vm, spans, &why, fleet, now))
            .await?;
        pause = (2 * pause).clamp(PAUSES.0, PAUSES.1);
    }
}

/// Carries out the VM's orders as they change. Returns why the session is of no use, or `None` if the worker should
/// end.
///
/// Orders are read only after the agent has answered. By then this session has replaced every earlier one, and the
/// engine answers only while this daemon leads. So an order from a deposed leader can never follow a newer order.
async fn follow_orders(
    context: &Arc<Context>,
    vm: &Vm,
    session: Arc<Session>,
    wakes: &mut mpsc::Receiver<()>,
    stored: &Stored,
) -> Option<String> {
    let Ok((Hello { boot, attempts, inputs }, _)) = session.call(&Request::Hello, &[]).await else {
        return Some("its agent cannot list what runs there".into());
    };
    context.sessions.lock().insert(vm.id, Arc::downgrade(&session));
    let link = Arc::new(Link {
        context: context.clone(),
        session,
        boot: fleetfit_provider::fingerprint([("boot", boot)]),
        vm: vm.clone(),
        public_address: OnceCell::new(),
        folders: Mutex::new(attempts.into_iter().collect()),
        inputs: Mutex::new(inputs.into_iter().map(|name| (name, Arc::new(().into()))).collect()),
        stored: stored.clone(),
        helpers: Semaphore::new(HELPERS),
    });
    let (mut running, id, boot) = (BTreeMap::new(), vm.id, link.boot);
    loop {
        let orders =
            context.engine.decide(move |books, fleet, now| books.orders(id, boot, fleet, now));
        link.carry_out(orders.await??, &mut running);
        wakes.recv().await?;
    }
}

impl Link {
    /// Makes the VM match `orders`. Each attempt is run by its own future, which is restarted if its `Intent` changes.
    fn carry_out(
        self: &Arc<Self>,
        orders: Orders,
        running: &mut BTreeMap<Name, (Intent, AbortOnDropHandle<()>)>,
    ) {
        let names =
            BTreeSet::from_iter(orders.attempts.iter().map(|order| order.attempt.name.clone()));
        running.retain(|name, _| names.contains(name));
        self.stored.lock().retain(|name, _| names.contains(name));
        if !orders.is_held {
            let is_over = |folder: &String| !names.contains(folder.trim_start_matches(PREFIX));
            for name in self.folders.lock().extract_if(.., is_over) {
                self.session.send(&Request::Remove { name: &name });
            }
        }
        let (needed, mut inputs) =
            (BTreeSet::from_iter(orders.attempts.iter().flat_map(input_names)), self.inputs.lock());
        if inputs.extract_if(.., |name, _| !needed.contains(name)).count() > 0 {
            self.session
                .send(&Request::KeepInputs { names: needed.iter().map(String::as_str).collect() });
        }
        drop(inputs);
        for order in orders.attempts {
            let (name, intent) = (order.attempt.name.clone(), order.intent);
            if running.get(&name).is_none_or(|(old, _)| *old != intent) {
                let (old, link) = (running.remove(&name), self.clone());
                let future = tokio::spawn(async move {
                    // Wait for the old future to stop. On another thread, it could still start what the new one
                    // cancels.
                    if let Some((_, old)) = old {
                        old.abort();
                        _ = old.await;
                    }
                    attempt::see_through(link, order).await
                });
                running.insert(name, (intent, AbortOnDropHandle::new(future)));
            }
        }
    }
}
