//! The one task that owns the fleet. It goes on deciding while the group before is being synced.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Event, Fleet, Timestamp};
use fleetfit_store::{Journal, Position, Recovered, Result};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{Audience, Engine, EngineSettings, Feed, Reply, Task, Turn};
use crate::{Clock, Metrics};

/// Tasks decided between looks at the sync in progress.
const TASKS_AT_ONCE: usize = 256;
/// A group of this many events is encoded and written from another thread, while the next is decided.
const WORTH_A_THREAD: usize = 1000;
/// The writer wakes at least this often, so that a longer gap shows that it was not running.
const HEARTBEAT: Duration = Duration::from_secs(1);
const STALL: Duration = Duration::from_secs(3);
/// A commit that takes longer holds up replies to renewals, so leases stand still for it.
const SLOW_COMMIT: Duration = Duration::from_millis(250);

pub(crate) struct Writer {
    fleet: Fleet,
    settings: EngineSettings,
    clock: Clock,
    tasks: mpsc::UnboundedReceiver<Task>,
    audience: Audience,
    feed: Arc<Feed>,
    /// Decided, and waiting for the next sync.
    open: Decided,
    /// The end of what is on disk.
    end: Position,
    last_turn: Timestamp,
    /// When the commit in progress began.
    committing: Arc<Mutex<Option<Instant>>>,
    /// At most one. Each returns the number of items that it wrote.
    checkpoints: JoinSet<Result<u64>>,
    snapshot_items: u64,
    since_snapshot: u64,
    sync_seconds: prometheus::Histogram,
}

#[derive(Default)]
struct Decided {
    events: Vec<Event>,
    replies: Vec<Reply>,
    /// The fleet as these events leave it, if it is time for a checkpoint.
    snapshot: Option<fleetfit_core::Snapshot>,
}

type Commit = Pin<Box<dyn Future<Output = Result<(Position, Decided)>> + Send>>;

impl Writer {
    pub(crate) fn new(
        recovered: Recovered,
        journal: Journal,
        settings: EngineSettings,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> (Self, Engine) {
        let (sender, tasks) = mpsc::unbounded_channel();
        let feed = Arc::new(Feed::new(Arc::new(journal), recovered.end.revision));
        let max_pending = settings.max_pending as usize;
        let (admission, sync_seconds) =
            (Arc::new(Semaphore::new(max_pending)), metrics.sync_seconds.clone());
        let epoch = recovered.fleet.epoch();
        let engine = Engine {
            tasks: sender,
            admission,
            max_pending,
            feed: feed.clone(),
            clock,
            epoch,
            metrics,
            committing: Arc::default(),
        };
        let writer = Self {
            fleet: recovered.fleet,
            settings,
            clock,
            tasks,
            audience: Audience::default(),
            feed,
            open: Decided::default(),
            end: recovered.end,
            last_turn: clock.now(),
            committing: engine.committing.clone(),
            checkpoints: JoinSet::new(),
            snapshot_items: recovered.snapshot_items,
            since_snapshot: recovered.replayed,
            sync_seconds,
        };
        (writer, engine)
    }

    /// Runs until a write fails. Memory is then ahead of the disk, so nothing more may be served.
    pub(crate) async fn run(mut self) -> Result<std::convert::Infallible> {
        let (mut commit, mut tasks) = (None::<Commit>, Vec::new());
        let mut alarm = pin!(sleep(HEARTBEAT));
        loop {
            tokio::select! {
                biased;
                done = async { commit.as_mut().expect("a commit").await }, if commit.is_some() => {
                    commit = None;
                    self.publish(done?);
                }
                Some(done) = self.checkpoints.join_next() => {
                    self.snapshot_items = done.map_err(std::io::Error::other)??;
                }
                () = &mut alarm => {
                    alarm.as_mut().reset(Instant::now() + HEARTBEAT);
                    let now = self.begin_turn();
                    if self.slow_commit().is_none() {
                        self.fleet.tick(now);
                    }
                }
                1.. = self.tasks.recv_many(&mut tasks, TASKS_AT_ONCE) => {
                    let now = self.begin_turn();
                    let mut turn = Turn { fleet: &mut self.fleet, now, audience: &mut self.audience };
                    self.open.replies.extend(tasks.drain(..).map(|task| task(&mut turn)));
                    self.last_turn = turn.now;
                }
            }
            self.open.events.extend(self.fleet.drain_events());
            if let Some(deadline) = self.fleet.next_deadline(self.last_turn)
                && self.slow_commit().is_none()
            {
                let due = Instant::now() + (deadline - self.clock.now()).min(HEARTBEAT);
                if due < alarm.deadline() {
                    alarm.as_mut().reset(due);
                }
            }
            if commit.is_none() && !(self.open.events.is_empty() && self.open.replies.is_empty()) {
                commit = Some(self.begin_commit());
            }
        }
    }

    fn begin_turn(&mut self) -> Timestamp {
        let now = self.clock.now().max(self.last_turn);
        let gap = now - std::mem::replace(&mut self.last_turn, now);
        if gap > STALL {
            tracing::warn!(?gap, "the daemon did not run for a while; leases start a new term");
            self.fleet.restart_leases(now);
        }
        now
    }

    /// How long the commit in progress has taken, if that is long.
    fn slow_commit(&self) -> Option<Duration> {
        self.committing.lock().map(|began| began.elapsed()).filter(|took| *took > SLOW_COMMIT)
    }

    fn begin_commit(&mut self) -> Commit {
        *self.committing.lock() = Some(Instant::now());
        let mut group = std::mem::take(&mut self.open);
        self.since_snapshot += group.events.len() as u64;
        let due = self.since_snapshot >= self.settings.snapshot_every.max(2 * self.snapshot_items);
        if due && self.checkpoints.is_empty() && !group.events.is_empty() {
            self.since_snapshot = 0;
            group.snapshot = Some(self.fleet.snapshot());
        }
        let (journal, end) = (self.feed.journal.clone(), self.end);
        let timer = (!group.events.is_empty()).then(|| self.sync_seconds.start_timer());
        let is_large = group.events.len() >= WORTH_A_THREAD;
        let commit = Box::pin(async move {
            let end = journal.append(end, &group.events).await?;
            drop(timer);
            Ok((end, group))
        });
        if is_large { Box::pin(aside(commit)) } else { commit }
    }

    fn publish(&mut self, (end, group): (Position, Decided)) {
        self.fleet.extend_leases(self.slow_commit().unwrap_or_default());
        (self.end, *self.committing.lock()) = (end, None);
        self.audience.tell(&group.events);
        self.feed.publish(group.events);
        group.replies.into_iter().for_each(|reply| reply());
        if let Some(snapshot) = group.snapshot {
            let (journal, history) = (self.feed.journal.clone(), self.settings.history);
            self.checkpoints.spawn(async move { journal.checkpoint(end, snapshot, history).await });
        }
    }
}

/// Runs it on a thread of its own. It still ends when this is dropped.
async fn aside(commit: Commit) -> Result<(Position, Decided)> {
    let (runtime, dropped) = (tokio::runtime::Handle::current(), CancellationToken::new());
    let _guard = dropped.clone().drop_guard();
    let run = move || runtime.block_on(dropped.run_until_cancelled(commit));
    let outcome = tokio::task::spawn_blocking(run).await.map_err(std::io::Error::other)?;
    outcome.expect("the guard is still held")
}
