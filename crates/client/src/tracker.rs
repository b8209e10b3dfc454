//! Keeps a client's view of its jobs up to date, with one watch and with look-ups for its gaps.
//!
//! A job only goes forward, from waiting to running to ended. So replies, events and listings can come in any order,
//! and the record that is furthest on is the right one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{HOLDER_LABEL, Name};
use fleetfit_proto::server::EncodedBatchRequest;
use fleetfit_proto::{current, message, v1};
use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tokio::time::Instant;
use tonic::Code;

use crate::book::Book;
use crate::entry::{Entry, State};
use crate::record::{Done, Event, Head, Record, adoptions_of};
use crate::request::new_id;
use crate::retry::Line;
use crate::{Api, Connection, Error, ErrorKind, Follower, Options};

const LOOK_TIMEOUT: Duration = Duration::from_secs(30);
/// How often to list the jobs if no watch can be had, as at the daemon's limit of watchers.
const LIST_EVERY: Duration = Duration::from_secs(1);
/// Up to this many jobs or VMs are looked up one by one. For more, a listing is quicker.
const FEW: usize = 64;

/// The fleet's id, and when it was last restored. Revisions can be compared only while these are unchanged.
type Origin = (String, Option<(i64, i32)>);

pub(crate) struct Tracker {
    pub(crate) labels: BTreeMap<String, String>,
    line: Line,
    book: Mutex<Book>,
    /// Notified when any event may have been missed, so that all jobs must be listed again.
    stale: Notify,
    has_doubts: Notify,
}

impl Tracker {
    pub(crate) fn new(options: Options) -> Self {
        let (labels, line) = ([(HOLDER_LABEL.into(), new_id())].into(), Line::new(options));
        Self {
            labels,
            line,
            book: Mutex::default(),
            stale: Notify::new(),
            has_doubts: Notify::new(),
        }
    }

    /// Registers an entry under its job id. If another entry has that id, the error is that entry.
    pub(crate) fn add(&self, entry: &Arc<Entry>) -> Result<(), Arc<Entry>> {
        let mut book = self.book.lock();
        let owner = book.entries.entry(entry.job_id.clone()).or_insert_with(|| entry.clone());
        if Arc::ptr_eq(owner, entry) { Ok(()) } else { Err(owner.clone()) }
    }

    pub(crate) fn remove(&self, entry: &Entry) {
        self.book.lock().entries.remove(&entry.job_id);
        entry.update(|state| state.forgotten = true);
    }

    /// Applies the reply to a Place or an adoption.
    pub(crate) fn placed(&self, entry: &Entry, Done { job, revision }: Done) {
        let (head, mut book) = (Head::of(job.clone()), self.book.lock());
        // If the job already runs, the record from the watch is at least as new, and may have a move.
        if head.has_ended() || entry.read(|state| state.place.is_none()) {
            entry.learn(Record::new(&head, &job, &mut book.vms));
        }
        if book.watched_from.is_none_or(|from| revision < from) {
            self.stale.notify_one();
        } else if entry.adopts && book.doubt(&entry.job_id) {
            // The job's VM may have begun to drain while the earlier holder had the job.
            self.has_doubts.notify_one();
        }
    }

    /// Applies the reply to a confirmed move, which may come before the watch reports the move.
    pub(crate) fn arrive(&self, entry: &Entry, job: &current::Job) {
        let job = prost::bytes::Bytes::from(job.encode_to_vec());
        entry.arrive(Record::new(&Head::of(job.clone()), &job, &mut self.book.lock().vms));
    }

    /// Handles a refused renewal by looking the job up. A refusal means nothing if the renewal was sent before the job
    /// was known to be placed.
    pub(crate) fn refused(&self, job_id: &str, sent: Instant) {
        let mut book = self.book.lock();
        let since =
            book.entries.get(job_id).and_then(|entry| entry.read(|state| state.known_since));
        if since.is_some_and(|since| since < sent) && book.doubt(job_id) {
            self.has_doubts.notify_one();
        }
    }

    /// Makes one try at listing every page of jobs.
    pub(crate) async fn list(
        &self,
        request: current::ListJobsRequest,
    ) -> Result<current::ListJobsResponse, Error> {
        self.ask(|daemon| async move { Api::from(daemon).jobs(request).await }).await
    }

    pub(crate) async fn run(&self, options: &Options) {
        loop {
            // Until there is a job, there is no need of a daemon.
            self.book.lock().watched_from = None;
            if self.book.lock().entries.is_empty() {
                self.stale.notified().await;
            }
            let outcome = match self.catch_up().await {
                Ok((revision, origin)) => tokio::select! {
                    () = self.stale.notified() => continue,
                    Err(failure) = self.clear_doubts() => failure,
                    failure = self.follow(options, revision, origin) => failure,
                },
                Err(failure) => failure,
            };
            tracing::debug!(cause = %outcome, "listing the jobs again");
            if outcome.code() != Code::OutOfRange {
                tokio::time::sleep(LIST_EVERY).await;
            }
        }
    }

    async fn follow(&self, options: &Options, revision: i64, origin: Origin) -> Error {
        let request = message!(current::WatchRequest {
            after_revision: Some(revision),
            labels: self.labels.clone(),
            own_drains_only: true,
        });
        let mut follower = match Follower::start_current(options.clone(), request).await {
            Ok(follower) => follower,
            Err(failure) => return failure,
        };
        loop {
            let mut has_broken = false;
            let events = match follower.next_encoded(|| has_broken = true).await {
                Ok(message) => message.events,
                Err(failure) => return failure,
            };
            if has_broken && !self.origin().await.is_ok_and(|now| now == origin) {
                return Error::new(Code::OutOfRange, "the daemon may have come back from a backup");
            }
            let mut book = self.book.lock();
            for event in events.into_iter().flat_map(Event::decode) {
                event.vm.iter().for_each(|vm| book.vms.learn(vm));
                let Some(job) = &event.job else { continue };
                let head = Head::of(job.clone());
                // The event may predate this client's own adoption of the job, so look the job up before believing it.
                if book.learn(&head, job) && event.is(current::EventType::JobAdopted) {
                    book.doubt(head.job_id());
                } else if event.is(current::EventType::JobMoved)
                    && let Some(entry) = book.entries.get(head.job_id())
                {
                    entry.update(|state| state.moved_to = Some(head.vm_id().into()));
                }
            }
            if !book.doubts.is_empty() {
                self.has_doubts.notify_one();
            }
        }
    }

    /// Looks up each job for which an event may have been missed. If there are many, it has all jobs listed again.
    async fn clear_doubts(&self) -> Result<std::convert::Infallible, Error> {
        loop {
            self.has_doubts.notified().await;
            let doubts = std::mem::take(&mut self.book.lock().doubts);
            if doubts.len() > FEW {
                self.stale.notify_one();
                continue;
            }
            for entry in doubts.values().filter(|entry| entry.read(State::is_live)) {
                self.look_up(entry).await?;
                let vm =
                    entry.read(|state| state.job.as_ref().filter(|_| state.is_live())?.vm_id());
                self.look_at_vms(Vec::from_iter(vm)).await?;
            }
        }
    }

    /// Lists this client's jobs to learn their state, and returns the revision to watch from.
    async fn catch_up(&self) -> Result<(i64, Origin), Error> {
        let origin = self.origin().await?;
        let expected: HashMap<_, _> = {
            let mut book = self.book.lock();
            book.doubts.clear();
            let entries = book.entries.values();
            entries
                .filter_map(|it| Some((it.request_id.clone(), it.read(State::settled_vm)?)))
                .collect()
        };
        let request = message!(current::ListJobsRequest { labels: self.labels.clone() });
        let current::ListJobsResponse { jobs, revision, .. } = self.list(request).await?;
        let mut unlisted = {
            let mut book = self.book.lock();
            book.watched_from = Some(revision);
            // This listing covers whatever was missed so far, so consume any pending request for another.
            _ = std::pin::pin!(self.stale.notified()).enable();
            book.entries.clone()
        };
        for job in jobs {
            if unlisted.get(&*job.job_id).is_some_and(|entry| entry.request_id == job.request_id)
                && let Some(entry) = unlisted.remove(&*job.job_id)
            {
                self.take_answer(&entry, &job, expected.get(&entry.request_id));
            }
        }
        unlisted.retain(|_, entry| entry.read(State::is_live));
        for entry in unlisted.values() {
            self.look_up(entry).await?;
        }
        let vms = self.book.lock().vms.ids();
        self.look_at_vms(vms).await.map(|()| (revision, origin))
    }

    async fn origin(&self) -> Result<Origin, Error> {
        let fleet = self.ask(|daemon| async { Api::from(daemon).status().await }).await?;
        Ok((fleet.fleet_id, fleet.restore_time.map(|time| (time.seconds, time.nanos))))
    }

    async fn look_up(&self, entry: &Entry) -> Result<(), Error> {
        let (job_id, expected) = (&entry.job_id, entry.read(State::settled_vm));
        let request = message!(current::GetJobRequest { job_id: job_id.to_string() });
        let get = self.ask(|daemon| async move {
            Ok(Api::from(daemon).placement.get_job(request).await?.into_inner().job)
        });
        let own =
            entry.read(|state| state.job.as_ref().map(Record::decode_current)).unwrap_or_default();
        let (mut found, created) = (found(get.await)?, own.create_time);
        // A restored backup may show an earlier holder. In that case, adopt the job again.
        let is_earlier = |job: &&current::Job| {
            job.create_time == created && adoptions_of(job) < adoptions_of(&own)
        };
        if let Some(earlier) = found.as_ref().filter(is_earlier) {
            let operations =
                vec![entry.adoption_from(&earlier.request_id, &self.labels[HOLDER_LABEL])];
            let reply =
                self.ask(|daemon| daemon.batch_encoded(EncodedBatchRequest { operations })).await?;
            let done = reply.results.into_iter().find_map(|result| result.place);
            found = done.and_then(|done| current::Job::decode(done.job).ok()).or(found);
        }
        match found {
            Some(job) if job.request_id == entry.request_id => {
                self.take_answer(entry, &job, expected.as_ref())
            }
            Some(job) if job.create_time == created => {
                let fate = if job.end_time.is_some() { "has ended" } else { "runs on" };
                let message = format!("job {job_id:?} was adopted by another program, and {fate}");
                entry.end(Error::lost("JOB_ADOPTED", message));
            }
            _ => entry.end(Error::lost(
                "",
                format!("job {job_id:?} has ended, and the daemon no longer says why"),
            )),
        }
        Ok(())
    }

    /// Applies a job's looked-up record. `expected` is the VM that the job ran on when the look-up was sent.
    fn take_answer(&self, entry: &Entry, job: &current::Job, expected: Option<&Name>) {
        if let Some(own) = expected.filter(|_| job.end_time.is_none()) {
            if entry.read(State::settled_vm).as_ref() != Some(own) {
                // The job has moved while the answer was on its way.
                return;
            } else if *own != job.vm_id {
                let there = if job.vm_id.is_empty() {
                    "in the queue".into()
                } else {
                    format!("on {}", job.vm_id)
                };
                let message = format!(
                    "job {:?} runs on {own}, but the daemon has it {there}, as after a restore from a backup",
                    job.job_id
                );
                return entry.end(Error::lost("JOB_MISPLACED", message));
            }
        }
        let job = prost::bytes::Bytes::from(job.encode_to_vec());
        self.book.lock().learn(&Head::of(job.clone()), &job);
    }

    async fn look_at_vms(&self, ids: Vec<Name>) -> Result<(), Error> {
        if ids.len() > FEW {
            let all = self.ask(|mut daemon| async move { daemon.vms("").await }).await?;
            let book = self.book.lock();
            all.vms.iter().for_each(|vm| book.vms.learn(vm));
            return Ok(());
        }
        for id in ids {
            let request = v1::GetVmRequest { vm_id: id.into() };
            let get = self.ask(|mut daemon| async move {
                Ok(daemon.fleet.get_vm(request).await?.into_inner().vm)
            });
            found(get.await)?.iter().for_each(|vm| self.book.lock().vms.learn(vm));
        }
        Ok(())
    }

    async fn ask<T, F>(&self, call: impl FnOnce(Connection) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.line.call(LOOK_TIMEOUT, call).await.map_err(|miss| miss.error)
    }
}

fn found<T>(reply: Result<Option<T>, Error>) -> Result<Option<T>, Error> {
    reply.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_refused_renewal_puts_that_one_job_in_doubt_and_lists_nothing() {
        let tracker = Tracker::new(Options::default());
        tracker.book.lock().watched_from = Some(0);
        for job_id in ["kept", "refused"].map(String::from) {
            let entry = Arc::new(Entry::new(&job_id, "", false));
            let job = message!(current::Job { job_id }).encode_to_vec().into();
            assert!(tracker.add(&entry).is_ok());
            tracker.placed(&entry, Done { job, revision: 1 });
        }
        tracker.refused("refused", Instant::now() + Duration::from_secs(1));
        assert!(tracker.book.lock().doubts.keys().eq(["refused"]));
        assert!(!std::pin::pin!(tracker.stale.notified()).enable());
    }
}
