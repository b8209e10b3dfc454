//! One open watch: which events it wants, and the loop that sends them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fleetfit_core::{Change, Event, Labels, Name};
use fleetfit_proto::server::EncodedWatchResponse;
use prost::Message;
use prost::bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tonic::{Code, Status};

use super::{Watchers, trimmed};
use crate::api::{ApiError, teams, wire};
use crate::engine::{Concern, Drains, Group, Interest};
use crate::{Engine, Unavailable};

/// A watcher that has had no event for this long gets a progress notice.
const PROGRESS_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Filter {
    /// The pool to watch. Empty for all pools.
    pub(super) pool: Name,
    /// The labels that a job must have. If there are none, the watcher gets the events of every job and every VM.
    pub(super) labels: Labels,
    pub(super) drains: Drains,
    /// Whether the watcher is a team's. The event of a draining VM must then not reveal other teams' jobs.
    pub(super) has_team: bool,
}

pub(super) struct Watcher {
    pub(super) engine: Engine,
    pub(super) all: Arc<Watchers>,
    pub(super) filter: Filter,
    /// The feed's index of the events that may match. `Some` only if the filter has labels.
    pub(super) interest: Option<Arc<Interest>>,
    /// Everything up to this revision has been sent or filtered out.
    pub(super) sent: u64,
    /// A copy of `sent`, which the metrics read.
    pub(super) progress: Arc<AtomicU64>,
}

/// Ranges of events that may concern a watcher, and a revision up to which no other events do.
type News = (Vec<(Arc<Group>, Range<usize>)>, u64);

impl Watcher {
    /// Sends events until it cannot go on, and returns why. A watcher that is not being read holds only its last
    /// message in memory.
    pub(super) async fn run(
        mut self,
        out: &mpsc::Sender<Result<EncodedWatchResponse, Status>>,
    ) -> ApiError {
        let (feed, all) = (self.engine.feed.clone(), self.all.clone());
        let mut catching_up = Some(feed.revision()).filter(|present| *present > self.sent);
        _ = out.send(Ok(self.message(Vec::new()))).await;
        let mut progress_due = Instant::now() + PROGRESS_EVERY;
        loop {
            let Ok(slot) = out.reserve().await else { return Unavailable::Stopped.into() };
            let news = match self.next(progress_due).await {
                Ok(news) => news,
                Err(error) => return error,
            };
            let turn = all.turn().await;
            let events = self.take(news);
            // A watcher is told at once when it has caught up, even if its filter matched nothing.
            let caught_up = catching_up.take_if(|present| self.sent >= *present).is_some();
            if !events.is_empty() || caught_up || progress_due <= Instant::now() {
                slot.send(Ok(self.message(events)));
                progress_due = Instant::now() + PROGRESS_EVERY;
            }
            // A watcher that only waits for its own events does not count as lagging, however many other events there
            // are.
            let is_current = self.sent == feed.revision();
            let is_waiting = is_current && self.interest.is_some();
            self.progress.store(if is_waiting { u64::MAX } else { self.sent }, Relaxed);
            // Let the network be served before the next watcher gets this permit.
            tokio::task::yield_now().await;
            drop(turn);
            if is_current {
                all.pause().await;
            }
        }
    }

    /// Waits for events that may concern this watcher. At `due` it returns even if there are none.
    async fn next(&self, due: Instant) -> Result<News, ApiError> {
        let feed = &self.engine.feed;
        if let Some(interest) = &self.interest {
            _ = timeout_at(due, interest.wait(self.sent)).await;
            if let Some((found, until)) = feed.find(interest, self.sent) {
                return Ok((
                    found.into_iter().map(|(group, at)| (group, at..at + 1)).collect(),
                    until,
                ));
            }
        }
        let read = match self.sent < feed.revision() {
            true => feed.read(self.sent).await,
            false => timeout_at(due, feed.read(self.sent)).await.unwrap_or(Ok(Vec::new())),
        };
        let groups = read.map_err(|cause| match cause {
            fleetfit_store::Error::Trimmed { floor } => trimmed(self.sent, floor),
            cause => ApiError::new(Code::Unavailable, "NOT_SERVING", format!("the store {cause}")),
        })?;
        if self.filter.drains == Drains::Own {
            for group in groups.iter().filter(|group| group.drained.get().is_none()) {
                let group = group.clone();
                self.engine.run(move |turn| group.note_drained(turn.fleet)).await?;
            }
        }
        let last = groups.last().and_then(|group| group.events.last());
        let until = last.map_or(self.sent, |event| event.revision);
        let unsent = |group: Arc<Group>| {
            let first = group.events.partition_point(|event| event.revision <= self.sent);
            let rest = first..group.events.len();
            (group, rest)
        };
        Ok((groups.into_iter().map(unsent).collect(), until))
    }

    /// Encodes as many of the wanted events as fit in one message, and counts them as sent.
    fn take(&mut self, (parts, until): News) -> Vec<Bytes> {
        let (mut events, mut room) = (Vec::new(), self.all.message_bytes());
        for (group, part) in parts {
            for at in part.filter(|at| self.filter.wants(&group, *at)) {
                let encoded = match &group.events[at] {
                    Event { change: Change::Vm(kind, view), revision, time }
                        if self.filter.has_team =>
                    {
                        let change = Change::Vm(*kind, teams::without_jobs(view));
                        wire::event(&Event { change, revision: *revision, time: *time })
                            .encode_to_vec()
                            .into()
                    }
                    _ => encode(&group)[at].clone(),
                };
                room = room.saturating_sub(encoded.len());
                events.push(encoded);
                if room == 0 {
                    self.sent = group.events[at].revision;
                    return events;
                }
            }
        }
        self.sent = until;
        events
    }

    fn message(&self, events: Vec<Bytes>) -> EncodedWatchResponse {
        EncodedWatchResponse { events, revision: self.sent as i64 }
    }
}

impl Filter {
    fn wants(&self, group: &Group, at: usize) -> bool {
        let event = &group.events[at];
        let matches = |labels: &Labels| labels.matches(&self.labels);
        let labels_allow = match Concern::of(&event.change) {
            _ if self.labels.is_empty() => true,
            Concern::Jobs(labels) => labels.into_iter().flatten().any(matches),
            Concern::Drain if self.drains == Drains::All => true,
            Concern::Drain => group.labels_drained_at(event.revision).iter().any(matches),
            Concern::None => false,
        };
        labels_allow && (self.pool.is_empty() || event.change.pool() == Some(&self.pool))
    }
}

fn encode(group: &Group) -> &[Bytes] {
    let encode = |event| wire::event(event).encode_to_vec().into();
    group.encoded.get_or_init(|| group.events.iter().map(encode).collect())
}
