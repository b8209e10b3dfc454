//! What is known of each of a client's jobs, and the one watch that keeps that up to date.
//!
//! A job only goes forward, from waiting to running to ended. So replies, events and listings can
//! come in any order, and whichever is furthest on is right.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_proto::{full, v1};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tonic::Code;

use crate::retry::Line;
use crate::{Drain, Error, ErrorKind, Follower, Options};

/// Each job has this label, whose value is its client's own.
const LABEL: &str = "fleetfit/client";
const LOOK_TIMEOUT: Duration = Duration::from_secs(30);
/// With no watch to be had, as at the daemon's limit of them, this is how often it lists.
const LIST_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Entry {
    pub(crate) request_id: String,
    pub(crate) state: watch::Sender<State>,
}

#[derive(Default)]
pub(crate) struct State {
    /// `None` until it is known to be placed.
    pub(crate) job: Option<v1::Job>,
    /// Its record as it began to run, or as its caller last moved it.
    pub(crate) place: Option<v1::Job>,
    pub(crate) drain: Option<Drain>,
    /// Why it has ended, or will not start.
    pub(crate) end: Option<Error>,
    /// Its handle has let go of it.
    pub(crate) abandoned: bool,
    /// `None` until its release is answered, or has taken too long.
    pub(crate) released: Option<Result<(), Error>>,
    /// Nothing more will be sent for it.
    pub(crate) forgotten: bool,
}

pub(crate) struct Tracker {
    pub(crate) labels: BTreeMap<String, String>,
    book: Mutex<Book>,
    /// Something may have been missed.
    stale: Notify,
}

struct Book {
    /// By job id.
    entries: HashMap<String, Arc<Entry>>,
    /// The watch gives every event after this revision. `i64::MAX` while there is no watch.
    watched_from: i64,
}

impl Tracker {
    pub(crate) fn new() -> Self {
        let labels = [(LABEL.into(), format!("{:016x}", rand::random::<u64>()))].into();
        let book = Book { entries: HashMap::new(), watched_from: i64::MAX };
        Self { labels, book: book.into(), stale: Notify::new() }
    }

    /// The error is the entry that has the id already.
    pub(crate) fn add(&self, job_id: &str, entry: &Arc<Entry>) -> Result<(), Arc<Entry>> {
        let owner = self.book.lock().entries.entry(job_id.into()).or_insert(entry.clone()).clone();
        if Arc::ptr_eq(&owner, entry) { Ok(()) } else { Err(owner) }
    }

    pub(crate) fn remove(&self, job_id: &str) {
        if let Some(entry) = self.book.lock().entries.remove(job_id) {
            entry.state.send_modify(|state| state.forgotten = true);
        }
    }

    /// Takes the reply to a Place.
    pub(crate) fn placed(&self, job: v1::Job, revision: i64) {
        let book = self.book.lock();
        // Whatever the watch has brought is at least as new, and may have a move.
        if book.entries.get(&job.job_id).is_some_and(|entry| entry.state.borrow().place.is_none())
            || job.end_time.is_some()
        {
            book.learn(job);
        }
        if revision < book.watched_from {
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
            let events = match follower.next(|| ()).await {
                Ok(message) => message.events,
                Err(failure) => return failure,
            };
            let book = self.book.lock();
            for event in events {
                event.job.into_iter().for_each(|job| book.learn(job));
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
        for (job_id, entry) in self.take_listing(jobs, revision) {
            let request = v1::GetJobRequest { job_id: job_id.clone() };
            let get = line.call(LOOK_TIMEOUT, |mut daemon| async move {
                Ok(daemon.placement.get_job(request).await?.into_inner().job)
            });
            match found(get.await.map_err(|miss| miss.error))?
                .filter(|job| job.request_id == entry.request_id)
            {
                Some(job) => self.book.lock().learn(job),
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
    fn take_listing(&self, jobs: Vec<v1::Job>, revision: i64) -> Vec<(String, Arc<Entry>)> {
        let listed: BTreeSet<_> = jobs.iter().map(|job| job.request_id.clone()).collect();
        let mut book = self.book.lock();
        book.watched_from = revision;
        // This listing answers every doubt so far.
        _ = std::pin::pin!(self.stale.notified()).enable();
        jobs.into_iter().for_each(|job| book.learn(job));
        let is_missing = |entry: &Entry| {
            let state = entry.state.borrow();
            state.job.is_some()
                && state.end.is_none()
                && !state.abandoned
                && !listed.contains(&entry.request_id)
        };
        book.entries
            .iter()
            .filter(|(_, entry)| is_missing(entry))
            .map(|(id, entry)| (id.clone(), entry.clone()))
            .collect()
    }
}

impl Book {
    fn learn(&self, job: v1::Job) {
        let Some(entry) =
            self.entries.get(&job.job_id).filter(|it| it.request_id == job.request_id)
        else {
            return;
        };
        let progress =
            |job: &v1::Job| (job.end_time.is_some(), job.state() == v1::JobState::Running);
        entry.state.send_if_modified(|state| {
            let is_news =
                state.job.as_ref().is_none_or(|old| progress(old) <= progress(&job) && *old != job);
            if is_news {
                if state.job.as_ref().is_some_and(|old| old.vm_id != job.vm_id) {
                    state.drain = None;
                }
                state.end = state.end.take().or(Error::end_of(&job));
                if state.place.is_none() && job.state() == v1::JobState::Running {
                    state.place = Some(job.clone());
                }
                state.job = Some(job);
            }
            is_news
        });
    }

    fn learn_of_vm(&self, vm: &v1::Vm) {
        let Some(drain) = Drain::of(vm) else { return };
        for entry in self.entries.values() {
            entry.state.send_if_modified(|state| {
                let is_on_it = state.job.as_ref().is_some_and(|job| job.vm_id == vm.vm_id);
                is_on_it && state.drain.replace(drain.clone()).as_ref() != Some(&drain)
            });
        }
    }
}

impl State {
    /// Takes the reply to a confirmed move, which may come before the watch tells of it.
    pub(crate) fn arrive(&mut self, job: v1::Job) {
        if self.job.as_ref().is_some_and(|old| old.vm_id != job.vm_id) {
            self.drain = None;
        }
        self.place = Some(job);
    }
}

impl Entry {
    /// The first cause stands.
    pub(crate) fn end(&self, cause: Error) {
        self.state.send_modify(|state| _ = state.end.get_or_insert(cause));
    }

    /// Returns what `look` first finds.
    pub(crate) async fn until<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> T {
        let (mut states, mut found) = (self.state.subscribe(), None);
        while found.is_none() {
            let is_found = |state: &State| {
                found = look(state);
                found.is_some()
            };
            _ = states.wait_for(is_found).await;
        }
        found.expect("the loop has ended")
    }
}

fn found<T>(reply: Result<Option<T>, Error>) -> Result<Option<T>, Error> {
    reply.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}
