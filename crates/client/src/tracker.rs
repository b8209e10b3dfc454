//! What is known of each of a client's jobs, and the one watch that keeps that up to date.
//!
//! A job only goes forward, from waiting to running to ended. So replies, events and listings can
//! come in any order, and whichever is furthest on is right.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_proto::{full, v1};
use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tonic::Code;

use crate::entry::{Entry, State};
use crate::record::{Done, Event, Head, Record};
use crate::retry::Line;
use crate::{Drain, Error, ErrorKind, Follower, Options};

/// Each job has this label, whose value is its client's own.
const LABEL: &str = "fleetfit/client";
const LOOK_TIMEOUT: Duration = Duration::from_secs(30);
/// With no watch to be had, as at the daemon's limit of them, this is how often it lists.
const LIST_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Tracker {
    pub(crate) labels: BTreeMap<String, String>,
    book: Mutex<Book>,
    /// Something may have been missed.
    stale: Notify,
}

struct Book {
    /// By job id.
    entries: HashMap<Name, Arc<Entry>>,
    /// The watch gives every event after this revision. `i64::MAX` while there is no watch.
    watched_from: i64,
}

impl Tracker {
    pub(crate) fn new() -> Self {
        let labels = [(LABEL.into(), format!("{:016x}", rand::random::<u64>()))].into();
        let book = Book { entries: HashMap::default(), watched_from: i64::MAX };
        Self { labels, book: book.into(), stale: Notify::new() }
    }

    /// The error is the entry that has the id already.
    pub(crate) fn add(&self, entry: &Arc<Entry>) -> Result<(), Arc<Entry>> {
        let mut book = self.book.lock();
        let owner = book.entries.entry(entry.job_id.clone()).or_insert_with(|| entry.clone());
        if Arc::ptr_eq(owner, entry) { Ok(()) } else { Err(owner.clone()) }
    }

    pub(crate) fn remove(&self, entry: &Entry) {
        self.book.lock().entries.remove(&entry.job_id);
        entry.update(|state| state.forgotten = true);
    }

    /// Takes the reply to a Place.
    pub(crate) fn placed(&self, entry: &Entry, Done { job, revision }: Done) {
        let job = Record::new(&Head::of(&job), &job);
        // Whatever the watch has brought is at least as new, and may have a move.
        if job.has_ended || entry.read(|state| state.place.is_none()) {
            entry.learn(job);
        }
        if revision < self.book.lock().watched_from {
            self.look_again();
        }
    }

    pub(crate) fn look_again(&self) {
        self.stale.notify_one();
    }

    pub(crate) async fn run(&self, options: &Options) {
        let line = Line::new(options.clone());
        loop {
            // Until there is a job, there is no need of a daemon.
            self.book.lock().watched_from = i64::MAX;
            if self.book.lock().entries.is_empty() {
                self.stale.notified().await;
            }
            let outcome = match self.catch_up(&line).await {
                Ok(revision) => tokio::select! {
                    () = self.stale.notified() => continue,
                    failure = self.follow(options, revision) => failure,
                },
                Err(failure) => failure,
            };
            tracing::debug!(cause = %outcome, "listing the jobs again");
            if outcome.code() != Code::OutOfRange {
                tokio::time::sleep(LIST_EVERY).await;
            }
        }
    }

    async fn follow(&self, options: &Options, revision: i64) -> Error {
        let request = full::WatchRequest {
            after_revision: Some(revision),
            labels: self.labels.clone(),
            ..Default::default()
        };
        let mut follower = match Follower::start(options.clone(), request).await {
            Ok(follower) => follower,
            Err(failure) => return failure,
        };
        loop {
            let events = match follower.next_encoded(|| ()).await {
                Ok(message) => message.events,
                Err(failure) => return failure,
            };
            let book = self.book.lock();
            for event in events.into_iter().flat_map(Event::decode) {
                event.job.iter().for_each(|job| book.learn(job));
                event.vm.iter().for_each(|vm| book.learn_of_vm(vm));
            }
        }
    }

    /// Learns how every job stands, and returns the revision to watch from.
    async fn catch_up(&self, line: &Line) -> Result<i64, Error> {
        let request = full::ListJobsRequest { labels: self.labels.clone(), ..Default::default() };
        let listed =
            line.call(LOOK_TIMEOUT, |mut daemon| async move { daemon.jobs(request).await });
        let v1::ListJobsResponse { jobs, revision, .. } =
            listed.await.map_err(|miss| miss.error)?;
        let vms: BTreeSet<_> =
            jobs.iter().map(|job| job.vm_id.clone()).filter(|id| !id.is_empty()).collect();
        for entry in self.take_listing(jobs, revision) {
            let job_id = &entry.job_id;
            let request = v1::GetJobRequest { job_id: job_id.to_string() };
            let get = line.call(LOOK_TIMEOUT, |mut daemon| async move {
                Ok(daemon.placement.get_job(request).await?.into_inner().job)
            });
            match found(get.await.map_err(|miss| miss.error))?
                .filter(|job| job.request_id == entry.request_id)
            {
                Some(job) => self.book.lock().learn(&job.encode_to_vec()),
                None => entry.end(Error::new(
                    Code::Aborted,
                    format!("job {job_id:?} has ended, and the daemon no longer says why"),
                )),
            }
        }
        for vm_id in vms {
            let get = line.call(LOOK_TIMEOUT, |mut daemon| async move {
                Ok(daemon.fleet.get_vm(v1::GetVmRequest { vm_id }).await?.into_inner().vm)
            });
            found(get.await.map_err(|miss| miss.error))?
                .iter()
                .for_each(|vm| self.book.lock().learn_of_vm(vm));
        }
        Ok(revision)
    }

    /// Returns the jobs that were thought live, and are not in it.
    fn take_listing(&self, jobs: Vec<v1::Job>, revision: i64) -> Vec<Arc<Entry>> {
        let listed: BTreeSet<_> = jobs.iter().map(|job| job.request_id.clone()).collect();
        let mut book = self.book.lock();
        book.watched_from = revision;
        // This listing answers every doubt so far.
        _ = std::pin::pin!(self.stale.notified()).enable();
        jobs.iter().for_each(|job| book.learn(&job.encode_to_vec()));
        let is_live = |state: &State| state.job.is_some() && !state.is_unwanted();
        let is_missing =
            |entry: &&Arc<Entry>| entry.read(is_live) && !listed.contains(&*entry.request_id);
        book.entries.values().filter(is_missing).cloned().collect()
    }
}

impl Book {
    fn learn(&self, job: &[u8]) {
        let head = Head::of(job);
        let entry = self.entries.get(&*head.job_id).filter(|it| it.request_id == head.request_id);
        entry.inspect(|entry| entry.learn(Record::new(&head, job)));
    }

    fn learn_of_vm(&self, vm: &v1::Vm) {
        if let Some(drain) = Drain::of(vm) {
            self.entries.values().for_each(|entry| entry.learn_of_drain(&vm.vm_id, &drain));
        }
    }
}

fn found<T>(reply: Result<Option<T>, Error>) -> Result<Option<T>, Error> {
    reply.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}
