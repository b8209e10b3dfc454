//! Runs one attempt on its VM: sends its inputs, starts it, follows it, and reports its end.
//!
//! The future that does this can be dropped at any point and started again, since every step is safe to repeat.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, Timestamp};
use serde::de::IgnoredAny;
use tokio::time::sleep;

use super::collect::Collector;
use super::protocol::{PREFIX, Request, Status};
use super::session::Failure;
use super::stage;
use super::warm::Tender;
use super::worker::Link;
use crate::books::{Order, Report};
use crate::store::Blob;
use crate::{Cause, End, ErrorKind};

const SIGTERM: u8 = 15;
/// How soon the status of a new attempt is first read. An attempt that ends sooner is never recorded as running.
const FIRST_LOOK: Duration = Duration::from_millis(250);
/// The shortest and longest pause between writes of a growing log to the store. Within these bounds, the pause is a
/// tenth of the attempt's age. Long pauses save money, since each write to a bucket is billed, and readers get the
/// newest bytes straight from the VM.
const LOG_PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));
const STORE_PAUSE: Duration = Duration::from_secs(5);

/// Why an attempt was not followed to its end on the VM.
pub(super) enum Halt {
    /// The connection or the engine has ended. The next session resumes the attempt from the same point.
    Interrupted,
    Ended(Box<Report>),
}

pub(super) async fn see_through(link: Arc<Link>, order: Order) {
    let folder = format!("{PREFIX}{}", order.attempt.name);
    let follower = Follower { link: &link, order: &order, folder: &folder };
    let report = match follower.start().await {
        Ok(()) => follower.follow().await,
        Err(halt) => Err(halt),
    };
    let report = match report {
        Ok(report) => report,
        Err(Halt::Ended(report)) => *report,
        Err(Halt::Interrupted) => return,
    };
    let (key, name, context) = (order.key, order.attempt.name, link.context.clone());
    let given_up = link.stored.lock().remove(&name).filter(|_| report.end.outputs.is_none());
    // Reporting the end makes the worker abort this future. So the report, and the clean-up after it, run in a tokio
    // task of their own.
    _ = tokio::spawn(async move {
        let finished = context
            .engine
            .decide(move |books, fleet, now| books.finish((key, &name), report, fleet, now));
        if let Some((true, blob)) = finished.await.zip(given_up) {
            context.store.delete_blob(&order.given.folder, &blob).await;
        }
    })
    .await;
}

/// The names on the VM of the archives that an attempt starts with, or of its staged files.
pub(super) fn input_names(order: &Order) -> impl Iterator<Item = String> {
    let staged = order.given.request.workspace.as_ref().map(|_| stage::name_for(order));
    inputs(order).map(|(name, ..)| name).chain(staged)
}

/// A folder of the store, and an archive in it.
pub(super) type Archive<'a> = (&'a Name, &'a Blob);

/// The archives that an attempt starts with. Each comes with its name on the VM, and whether it is a checkpoint.
pub(super) fn inputs(order: &Order) -> impl Iterator<Item = (String, Archive<'_>, bool)> {
    let [own, checkpoint] = [&order.given.inputs, &order.checkpoint]
        .map(|blob| Some((&order.given.folder, blob.as_ref()?)));
    let shared = order.given.request.warm.as_ref().and_then(|warm| warm.inputs.as_ref());
    let archives = [(own.or(shared.map(|it| (&it.folder, &it.blob))), false), (checkpoint, true)];
    archives.into_iter().filter_map(|(archive, is_checkpoint)| {
        let (folder, blob) = archive?;
        Some((format!("{folder}-{}", blob.name), (folder, blob), is_checkpoint))
    })
}

#[derive(Clone, Copy)]
pub(super) struct Follower<'a> {
    pub(super) link: &'a Link,
    pub(super) order: &'a Order,
    /// The name of the attempt's folder on the VM.
    pub(super) folder: &'a str,
}

impl Follower<'_> {
    pub(super) fn now(&self) -> Timestamp {
        self.link.context.engine.now()
    }

    pub(super) fn ago(&self, seconds: Option<f64>) -> Option<Timestamp> {
        Some(self.now().before(Duration::try_from_secs_f64(seconds?).ok()?))
    }

    pub(super) fn ended(&self, cause: Cause, reason: &str) -> Halt {
        Halt::Ended(Box::new(End::new(cause, reason, self.now()).into()))
    }

    /// Turns a failed request to the VM into a `Halt`. A refusal counts as the VM's fault, so use this only for a
    /// request that a healthy VM can obey.
    pub(super) fn halt(&self, failure: Failure) -> Halt {
        let Failure::Refused(why, is_vm_unfit) = failure else { return Halt::Interrupted };
        let end = End::new(
            Cause::VmFault,
            &format!("{} is at fault: {why}", self.order.attempt.vm),
            self.now(),
        );
        Halt::Ended(Box::new(Report { is_vm_unfit, ..end.into() }))
    }

    /// Sends the inputs and starts the attempt, unless it already has a folder on the VM.
    async fn start(&self) -> Result<(), Halt> {
        let Self { link, order, folder } = *self;
        if link.folders.lock().contains(folder) {
            return Ok(());
        } else if order.intent.is_cancelled {
            return Err(self.ended(Cause::Cancelled, "it was cancelled"));
        } else if order.intent.is_held {
            return Err(Halt::Interrupted);
        } else if order.attempt.boot != Some(link.boot) {
            return Err(self.ended(Cause::VmLost, "its VM has restarted"));
        } else if order.attempt.started.is_some() {
            return Err(self.ended(Cause::VmLost, "its VM has no trace of it"));
        } else if order.intent.stop_at.is_some() {
            return Err(self.ended(Cause::Drained, "its VM began to drain before it started"));
        }
        if let Some(workspace) = &order.given.request.workspace {
            stage::stage(*self, workspace).await?;
        }
        for (name, archive, _) in inputs(order) {
            let sent = link.inputs.lock().entry(name.clone()).or_default().clone();
            sent.get_or_try_init(|| self.send_input(&name, archive)).await?;
        }
        let request = self.start_request().map_err(|why| self.ended(Cause::NotStarted, &why))?;
        link.folders.lock().insert(folder.into());
        link.session.send(&Request::Start(Box::new(request)));
        Ok(())
    }

    async fn send_input(&self, name: &str, (folder, blob): Archive<'_>) -> Result<(), Halt> {
        let context = &self.link.context;
        let _turn = context.transfers.acquire().await;
        let (mut offset, mut waited) = (0, Duration::ZERO);
        while offset < blob.size {
            match context.store.read(folder, blob, offset).await {
                Ok(bytes) => {
                    let request = Request::PutInput { name, offset, size: blob.size };
                    self.link
                        .session
                        .call::<IgnoredAny>(&request, &bytes)
                        .await
                        .map_err(|it| self.halt(it))?;
                    (offset, waited) = (offset + bytes.len() as u64, Duration::ZERO);
                }
                Err(error)
                    if error.kind == ErrorKind::StoreFailed
                        && waited < context.settings.store_timeout =>
                {
                    sleep(STORE_PAUSE).await;
                    waited += STORE_PAUSE;
                }
                Err(error) => {
                    return Err(self
                        .ended(Cause::NotStarted, &format!("its inputs cannot be read: {error}")));
                }
            }
        }
        Ok(())
    }

    /// Records the attempt's start after a short pause, and never returns. Without this, an attempt that ended before
    /// its first look would show as starting for as long as its results took to store.
    async fn note_start_soon(&self, started: Option<Timestamp>) -> Infallible {
        sleep(LOG_PAUSES.0).await;
        let (key, name) = (self.order.key, self.order.attempt.name.clone());
        let engine = &self.link.context.engine;
        engine.decide(move |books, _, _| books.progress((key, &name), started, [0; 2])).await;
        std::future::pending().await
    }

    /// Follows a started attempt until it ends, and stores its log as it grows.
    async fn follow(&self) -> Result<Report, Halt> {
        let Self { link, order, folder: name } = *self;
        let (intent, mut collector, mut wait) = (order.intent, Collector::new(*self), FIRST_LOOK);
        let signal = |how, signal| link.session.send(&Request::Signal { name, how, signal });
        let mut tender = Tender::new(*self);
        if tender.as_ref().is_some_and(Tender::is_in_doubt) {
            wait = Duration::ZERO;
        }
        // A warm task has no results to save, so it runs for as long as its VM does.
        let stop_at = intent.stop_at.filter(|_| tender.is_none());
        let mut stop_at = if intent.is_cancelled { Some(Timestamp::MIN) } else { stop_at };
        if let Some(number) =
            order.given.request.on_drain.filter(|_| intent.is_draining && !intent.is_cancelled)
        {
            signal("drain", number);
        }
        loop {
            if stop_at.take_if(|time| *time <= self.now()).is_some() {
                signal("stop", SIGTERM);
            }
            if let Some(tender) = &tender
                && !tender.hand_over().await?
            {
                wait = wait.min(LOG_PAUSES.0);
            }
            let wait_now = stop_at.map_or(wait, |time| wait.min(time - self.now())).as_secs_f64();
            let until_ready = tender.as_ref().is_some_and(|tender| !tender.is_ready());
            let look = Request::Look { name, wait: wait_now, until_ready };
            let look = link.session.call(&look, &[]).await;
            let (mut status, _): (Status, _) = look.map_err(|it| self.halt(it))?;
            if let Some(outcome) = status.result.take() {
                let started = self.ago(status.started_ago);
                return tokio::select! {
                    biased;
                    report = collector.finish(status, outcome) => report,
                    never = self.note_start_soon(started) => match never {},
                };
            }
            match &mut tender {
                None => collector.keep_up(&status).await?,
                Some(tender) => {
                    let (noted, started) =
                        tokio::join!(tender.note(&status), collector.note_progress(&status));
                    noted.and(started)?;
                    // An unclaimed warm task's end must be seen at once. So its log is not stored until it has been
                    // handed its payload, in case the store is slow.
                    if tender.is_handed() {
                        collector.keep_up(&status).await?;
                    }
                }
            }
            let age =
                Duration::try_from_secs_f64(status.started_ago.unwrap_or(0.0)).unwrap_or_default();
            let longest = if intent.is_draining { LOG_PAUSES.0 } else { LOG_PAUSES.1 };
            wait = (age / 10).clamp(LOG_PAUSES.0, longest);
        }
    }
}
