//! The *writer*: the one tokio task that owns the fleet. It commits events in groups, and decides the next group while
//! the previous one is being synced.

use std::mem::take;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Event, Fleet, Timestamp};
use fleetfit_store::{Journal, Position, Recovered, Result};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, sleep};

use super::group::{Drained, drained_by};
use super::{Audience, Engine, EngineSettings, Feed, Layers, Reply, Task, Turn};
use crate::{Clock, Metrics, aside};

/// How many operations from each queue are decided before the writer checks on the sync in progress. A batch is never
/// split.
const OPERATIONS_AT_ONCE: usize = 1000;
/// From this many operations on, they are decided on another thread. From this many events on, they are encoded and
/// written on another thread. The network's thread can then go on reading, answering and refusing calls.
const WORTH_A_THREAD: usize = 500;
/// A snapshot of at least this many jobs is written on another thread.
const LARGE_SNAPSHOT: usize = 20_000;
/// How much work one turn may spend on the fleet's chores, counted in visits to VMs and jobs. Ten thousand take about
/// 10 ms.
const WORK_OF_A_TURN: u64 = 10_000;
/// No tick runs while this many events wait for a sync. Otherwise a pool with a backlog would keep adding events, and
/// every reply would wait for those too.
const MOST_UNSYNCED: usize = 4096;
/// The writer wakes at least this often, so a longer gap shows that the process was not running.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The shortest interval between wakes. The writer wakes more often as a deadline nears, so that it notices any stall
/// that could make a lease expire.
const QUICKEST_BEAT: Duration = Duration::from_millis(50);
/// If the writer wakes later than this, it could not have heard renewals. Leases are then extended by the time since
/// its last turn.
const LATE: Duration = Duration::from_millis(100);
/// After a gap longer than this, callers may have lost their connections, so every lease restarts with its full term.
const STALL: Duration = Duration::from_secs(3);
/// A commit that takes longer than this holds up the replies to renewals, so leases are extended by its duration.
const SLOW_COMMIT: Duration = Duration::from_millis(250);

pub(crate) struct Writer {
    fleet: Fleet,
    layers: Layers,
    settings: EngineSettings,
    clock: Clock,
    tasks: mpsc::UnboundedReceiver<Task>,
    urgent: mpsc::UnboundedReceiver<Task>,
    /// When to tick next.
    alarm: Pin<Box<Sleep>>,
    audience: Audience,
    feed: Arc<Feed>,
    /// The events and replies that have been decided, and wait for the next sync.
    open: Decided,
    /// The end of the journal that is on disk.
    end: Position,
    last_turn: Timestamp,
    /// When the commit in progress began.
    committing: Arc<Mutex<Option<Instant>>>,
    /// The checkpoint in progress, if any. It returns the number of items that it wrote.
    checkpoints: JoinSet<Result<u64>>,
    snapshot_items: u64,
    since_snapshot: u64,
    sync_seconds: prometheus::Histogram,
}

#[derive(Default)]
struct Decided {
    events: Vec<Event>,
    drained: Drained,
    replies: Vec<Reply>,
    /// A snapshot of the fleet after these events, if it is time for a checkpoint.
    snapshot: Option<fleetfit_core::Snapshot>,
}

type Commit = Pin<Box<dyn Future<Output = Result<(Position, Decided)>> + Send>>;

impl Writer {
    pub(crate) fn new(
        recovered: Recovered,
        layers: Layers,
        journal: Journal,
        settings: EngineSettings,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> (Self, Engine) {
        let ((sender, tasks), (urgent_sender, urgent)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let feed = Arc::new(Feed::new(Arc::new(journal), recovered.end.revision));
        let max_pending = settings.max_pending as usize;
        let (admission, sync_seconds) =
            (Arc::new(Semaphore::new(max_pending)), metrics.sync_seconds.clone());
        let epoch = recovered.fleet.epoch();
        let engine = Engine {
            tasks: sender,
            urgent: urgent_sender,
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
            layers,
            settings,
            clock,
            tasks,
            urgent,
            alarm: Box::pin(sleep(HEARTBEAT)),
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
        let mut commit = None::<Commit>;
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
                // Renewals come before the tick, so that no lease expires while its renewal waits.
                Some(task) = self.urgent.recv() => self.decide(task, true).await,
                () = &mut self.alarm => {
                    let now = self.begin_turn();
                    self.alarm.as_mut().reset(Instant::now() + HEARTBEAT);
                    if self.may_tick() {
                        self.fleet.allow_work(WORK_OF_A_TURN);
                        self.layers.tick(&mut self.fleet, now);
                    }
                }
                Some(task) = self.tasks.recv() => self.decide(task, false).await,
            }
            let (known, may_place) = (self.open.events.len(), self.may_tick());
            self.layers.settle(&mut self.fleet, self.last_turn, may_place, &mut self.open.events);
            self.open.drained.extend(drained_by(&self.open.events[known..], &self.fleet));
            if commit.is_none() && !(self.open.events.is_empty() && self.open.replies.is_empty()) {
                commit = Some(self.begin_commit());
            }
            self.set_alarm();
        }
    }

    fn may_tick(&self) -> bool {
        self.slow_commit().is_none() && self.open.events.len() < MOST_UNSYNCED
    }

    fn set_alarm(&mut self) {
        let deadline = self.layers.next_deadline(&self.fleet, self.last_turn);
        if let Some(deadline) = deadline.filter(|_| self.may_tick()) {
            let left = deadline - self.clock.now();
            let due = Instant::now() + (left / 4).max(QUICKEST_BEAT).min(left).min(HEARTBEAT);
            if due < self.alarm.deadline() {
                self.alarm.as_mut().reset(due);
            }
        }
    }

    /// Runs `first`, and then some of the work that waits in each of the two queues, so that neither starves the other.
    async fn decide(&mut self, first: Task, is_urgent: bool) {
        let (mut counts, mut tasks) = ([0; 2], Vec::new());
        counts[usize::from(!is_urgent)] = first.operations;
        tasks.push(first);
        for (count, queue) in counts.iter_mut().zip([&mut self.urgent, &mut self.tasks]) {
            while *count < OPERATIONS_AT_ONCE
                && let Ok(task) = queue.try_recv()
            {
                *count += task.operations.max(1);
                tasks.push(task);
            }
        }
        let operations: usize = counts.iter().sum();
        let now = self.begin_turn();
        let run = move |fleet: &mut Fleet, layers: &mut Layers, audience: &mut Audience| {
            let Layers { books, roster } = layers;
            let mut turn = Turn { fleet, now, books, roster, audience };
            let replies: Vec<_> = tasks.into_iter().map(|task| (task.run)(&mut turn)).collect();
            (replies, turn.now)
        };
        let (replies, now) = if operations < WORTH_A_THREAD {
            run(&mut self.fleet, &mut self.layers, &mut self.audience)
        } else {
            let mut lent =
                (take(&mut self.fleet), take(&mut self.layers), take(&mut self.audience));
            let lent = move || (run(&mut lent.0, &mut lent.1, &mut lent.2), lent);
            let done;
            (done, (self.fleet, self.layers, self.audience)) = aside::compute(true, lent).await;
            done
        };
        self.open.replies.extend(replies);
        self.last_turn = now;
    }

    fn begin_turn(&mut self) -> Timestamp {
        let now = self.clock.now().max(self.last_turn);
        let gap = now - std::mem::replace(&mut self.last_turn, now);
        if gap > STALL {
            tracing::warn!(?gap, "the daemon did not run for a while; leases start a new term");
            self.layers.restart_leases(&mut self.fleet, now);
        } else if self.alarm.deadline().elapsed() > LATE {
            self.layers.extend_leases(&mut self.fleet, gap);
        }
        // When the fleet is behind on its chores, only ticks work on them. If commands did too, each of a thousand
        // reports from the reconciler would start a full turn of chores, and the network's tasks would wait behind them
        // all.
        self.fleet.allow_work(if self.fleet.is_behind() { 0 } else { WORK_OF_A_TURN });
        now
    }

    /// How long the commit in progress has taken, if that is more than `SLOW_COMMIT`.
    fn slow_commit(&self) -> Option<Duration> {
        self.committing.lock().map(|began| began.elapsed()).filter(|took| *took > SLOW_COMMIT)
    }

    fn begin_commit(&mut self) -> Commit {
        *self.committing.lock() = Some(Instant::now());
        let mut group = take(&mut self.open);
        self.since_snapshot += group.events.len() as u64;
        let due = self.since_snapshot >= self.settings.snapshot_every.max(2 * self.snapshot_items);
        if due && self.checkpoints.is_empty() && !group.events.is_empty() {
            self.since_snapshot = 0;
            group.snapshot = Some(self.fleet.snapshot());
        }
        let (journal, end) = (self.feed.journal.clone(), self.end);
        let timer = (!group.events.is_empty()).then(|| self.sync_seconds.start_timer());
        let is_large = group.events.len() >= WORTH_A_THREAD;
        let commit = async move {
            let end = journal.append(end, &group.events).await?;
            drop(timer);
            Ok((end, group))
        };
        Box::pin(aside::run(is_large, commit))
    }

    fn publish(&mut self, (end, group): (Position, Decided)) {
        let held_up = self.slow_commit().unwrap_or_default();
        self.layers.extend_leases(&mut self.fleet, held_up);
        (self.end, *self.committing.lock()) = (end, None);
        self.audience.tell(&group.events);
        self.feed.publish(group.events, group.drained);
        group.replies.into_iter().for_each(|reply| reply());
        if let Some(snapshot) = group.snapshot {
            let (journal, history) = (self.feed.journal.clone(), self.settings.history);
            // Write a large snapshot quickly: until it is written, it keeps in memory every job that has ended since.
            let is_large = snapshot.jobs() >= LARGE_SNAPSHOT;
            let checkpoint = async move { journal.checkpoint(end, snapshot, history).await };
            self.checkpoints.spawn(aside::run(is_large, checkpoint));
        }
    }
}
