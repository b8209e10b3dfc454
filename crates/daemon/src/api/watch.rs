//! Streams committed events to one watcher, from any retained revision.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use fleetfit_core::{Change, Labels, Name};
use fleetfit_proto::current;
use fleetfit_proto::server::EncodedWatchResponse;
use prost::Message;
use prost::bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use super::{Api, ApiError, request, wire};
use crate::engine::{Concern, Feed, Group, Interest};

/// A watcher that has had no event for this long gets a progress notice.
const PROGRESS_EVERY: Duration = Duration::from_secs(5);
/// A watcher that has caught up pauses this long, so that under load a message has many events.
const GATHER: Duration = Duration::from_millis(10);
/// Or this long for each watcher that is pausing, so that all together get 2,000 messages a second at most.
const GATHER_EACH: Duration = Duration::from_micros(500);
const MESSAGE_BYTES: usize = 256 << 10;

pub(super) type Stream = ReceiverStream<Result<EncodedWatchResponse, Status>>;

pub(super) async fn start(api: &Api, request: current::WatchRequest) -> Result<Stream, ApiError> {
    let (pool, feed) = (Name::from(request.pool), api.engine.feed.clone());
    let labels = request::label_filter(request.labels)?;
    let named = pool.clone();
    let ((), now) = api.call(move |turn| turn.fleet.list_vms(&named, 0, 0).map(drop)).await?;
    let after = match request.after_revision.unwrap_or(now) {
        after @ ..0 => {
            return Err(ApiError::invalid(format!(
                "after_revision is {after}; it must not be negative"
            )));
        }
        after if after > now => {
            let message = format!(
                "after_revision is {after}, but the fleet is only at {now}; it may be another fleet \
                 or a restored backup, so list the jobs again and watch from that revision"
            );
            return Err(ApiError::new(Code::OutOfRange, "REVISION_IN_FUTURE", message));
        }
        after if (after as u64) < feed.journal.floor() => {
            return Err(trimmed(after as u64, feed.journal.floor()));
        }
        after => after as u64,
    };

    // One message waits here, and HTTP/2 flow control holds the rest back in the feed.
    let ((out, stream), progress) = (mpsc::channel(1), api.watchers.join(after)?);
    let (interest, pausing) = (
        labels.iter().next().map(|label| feed.interest_in(label.clone())),
        Arc::downgrade(&api.watchers.pausing),
    );
    let (watcher, closing) = (
        Watcher { feed, pool, labels, interest, sent: after, progress, pausing, out: out.clone() },
        api.closing.clone(),
    );
    tokio::spawn(async move {
        let error = tokio::select! {
            biased;
            () = out.closed() => return,
            () = closing.cancelled() => ApiError::closing("watch again from the last revision received"),
            error = watcher.run() => error,
        };
        _ = out.send(Err(error.into())).await;
    });
    Ok(ReceiverStream::new(stream))
}

/// The progress of each open watch.
pub(super) struct Watchers {
    open: parking_lot::Mutex<Vec<Weak<AtomicU64>>>,
    most: usize,
    /// Each watcher holds it while it pauses, which counts them.
    pausing: Arc<()>,
}

impl Watchers {
    pub(super) fn new(most: u32) -> Self {
        Self { open: Default::default(), most: most as usize, pausing: Arc::default() }
    }

    /// The watch counts as open for as long as the result is held.
    fn join(&self, after: u64) -> Result<Arc<AtomicU64>, ApiError> {
        let (mut open, progress) = (self.open.lock(), Arc::new(AtomicU64::new(after)));
        open.retain(|watcher| watcher.strong_count() > 0);
        if open.len() >= self.most {
            let message = format!(
                "the daemon has its limit of {} watchers; close one, or raise limits.max_watchers",
                self.most
            );
            return Err(ApiError::new(Code::ResourceExhausted, "TOO_MANY_WATCHERS", message));
        }
        open.push(Arc::downgrade(&progress));
        Ok(progress)
    }

    pub(super) fn count_and_lag(&self, revision: u64) -> (usize, u64) {
        let progress = |watcher: &Weak<AtomicU64>| Some(watcher.upgrade()?.load(Relaxed));
        let sent: Vec<_> = self.open.lock().iter().filter_map(progress).collect();
        (sent.len(), sent.into_iter().min().map_or(0, |slowest| revision.saturating_sub(slowest)))
    }
}

struct Watcher {
    feed: Arc<Feed>,
    /// Empty for all pools.
    pool: Name,
    /// Empty for all jobs, and every event of a VM.
    labels: Labels,
    /// `Some` if it has labels.
    interest: Option<Arc<Interest>>,
    /// Everything up to this revision has been sent or filtered out.
    sent: u64,
    /// `sent`, as of the last time that it began or ended a round of sending.
    progress: Arc<AtomicU64>,
    pausing: Weak<()>,
    out: mpsc::Sender<Result<EncodedWatchResponse, Status>>,
}

impl Watcher {
    async fn run(mut self) -> ApiError {
        let mut catching_up = Some(self.feed.revision()).filter(|present| *present > self.sent);
        let mut progress_due = self.send(Vec::new()).await;
        loop {
            let (parts, until) = match self.next(progress_due).await {
                Ok(next) => next,
                Err(fleetfit_store::Error::Trimmed { floor }) => {
                    return trimmed(self.sent, floor);
                }
                Err(cause) => {
                    let message = format!("the store {cause}");
                    return ApiError::new(Code::Unavailable, "NOT_SERVING", message);
                }
            };
            self.progress.store(self.sent, Relaxed);
            let (mut events, mut bytes) = (Vec::new(), 0);
            for (group, part) in parts {
                for at in part {
                    self.sent = group.events[at].revision;
                    if self.wants(&group.events[at].change) {
                        let encoded = encode(&group)[at].clone();
                        bytes += encoded.len();
                        events.push(encoded);
                    }
                    if bytes >= MESSAGE_BYTES {
                        progress_due = self.send(std::mem::take(&mut events)).await;
                        bytes = 0;
                    }
                }
            }
            self.sent = until;
            // A watcher with a filter hears at once when it has reached the present.
            let caught_up = catching_up.take_if(|present| self.sent >= *present).is_some();
            if !events.is_empty() || caught_up || progress_due <= Instant::now() {
                progress_due = self.send(events).await;
            }
            // One that waits for its own events is not behind, however far the others go.
            let is_waiting = self.interest.is_some() && self.sent == self.feed.revision();
            self.progress.store(if is_waiting { u64::MAX } else { self.sent }, Relaxed);
            if self.sent == self.feed.revision() {
                let _pausing = self.pausing.upgrade();
                sleep(GATHER.max(GATHER_EACH * self.pausing.strong_count() as u32)).await;
            }
        }
    }

    /// The next events that may concern it, and the revision up to which there are no others. At `due` there may be none.
    async fn next(
        &self,
        due: Instant,
    ) -> fleetfit_store::Result<(Vec<(Arc<Group>, Range<usize>)>, u64)> {
        if let Some(interest) = &self.interest {
            _ = timeout_at(due, interest.wait(self.sent)).await;
            let until = self.feed.revision();
            if let Some(found) =
                interest.take(self.sent, until).and_then(|revisions| self.feed.find(&revisions))
            {
                return Ok((
                    found.into_iter().map(|(group, at)| (group, at..at + 1)).collect(),
                    until,
                ));
            }
        }
        let groups = timeout_at(due, self.feed.read(self.sent)).await.unwrap_or(Ok(Vec::new()))?;
        let until = groups
            .last()
            .and_then(|group| group.events.last())
            .map_or(self.sent, |event| event.revision);
        let part = |group: Arc<Group>| {
            let unsent = group.events.partition_point(|event| event.revision <= self.sent)
                ..group.events.len();
            (group, unsent)
        };
        Ok((groups.into_iter().map(part).collect(), until))
    }

    fn wants(&self, change: &Change) -> bool {
        let labels_allow = match Concern::of(change) {
            Concern::Those(labels) => labels.matches(&self.labels),
            Concern::All => true,
            Concern::None => self.labels.is_empty(),
        };
        labels_allow && (self.pool.is_empty() || change.pool() == Some(&self.pool))
    }

    /// Returns when the next progress notice is due. A watcher that has gone is noticed by `start`.
    async fn send(&self, events: Vec<Bytes>) -> Instant {
        _ = self.out.send(Ok(EncodedWatchResponse { events, revision: self.sent as i64 })).await;
        Instant::now() + PROGRESS_EVERY
    }
}

fn encode(group: &Group) -> &[Bytes] {
    let encode = |event| wire::event(event).encode_to_vec().into();
    group.encoded.get_or_init(|| group.events.iter().map(encode).collect())
}

fn trimmed(after: u64, floor: u64) -> ApiError {
    let message = format!(
        "the events after revision {after} are no longer kept, only those after {floor}; \
         list the jobs again and watch from that revision"
    );
    ApiError::new(Code::OutOfRange, "REVISION_TRIMMED", message)
}
