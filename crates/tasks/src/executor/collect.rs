//! Copies an attempt's log and outputs from its VM into the store, and describes how the attempt ended.

use std::time::Duration;

use bytes::Bytes;
use fleetfit_core::Timestamp;
use tokio::time::{Instant, sleep, timeout};

use super::attempt::{Follower, Halt};
use super::deliver::{Delivery, deliver};
use super::protocol::{Outcome, Packed, Request, Status};
use super::session::Failure;
use crate::books::Report;
use crate::error::size;
use crate::store::{Blob, Log, PART_BYTES};
use crate::{Cause, End, Error, StepEnd, Workspace};

const STORE_PAUSE: Duration = Duration::from_secs(2);
const WARM_PATIENCE: Duration = Duration::from_secs(10);
/// Text from a VM about an attempt is cut to this many bytes, since it is kept in the journal.
const LONGEST_TEXT: usize = 1000;

pub(super) struct Collector<'a> {
    follower: Follower<'a>,
    /// How many bytes of each log stream are in the store. `noted` has the sizes that have been committed, and whether
    /// the attempt's start has been.
    log_sizes: [u64; 2],
    noted: ([u64; 2], bool),
    /// How long the store has kept the attempt's results waiting.
    waited: Duration,
}

/// Why something was not stored.
enum Miss {
    Interrupted,
    /// The data cannot be stored, for this reason.
    Lost(String),
}

impl From<Failure> for Miss {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Broken => Self::Interrupted,
            Failure::Refused(why, _) => {
                Self::Lost(format!("the VM cannot read them: {}", cut(&why)))
            }
        }
    }
}

impl<'a> Collector<'a> {
    pub(super) fn new(follower: Follower<'a>) -> Self {
        let attempt = &follower.order.attempt;
        let noted = (attempt.log_sizes, attempt.started.is_some());
        Self { follower, log_sizes: attempt.log_sizes, noted, waited: Duration::ZERO }
    }

    fn log(&self, stream: usize) -> Log<'a> {
        let Follower { link, order, .. } = self.follower;
        Log {
            store: &link.context.store,
            folder: &order.given.folder,
            attempt: &order.attempt.name,
            stream,
        }
    }

    /// Stores the new part of a running attempt's log. A failure of the store is ignored, since the next call tries
    /// again.
    pub(super) async fn keep_up(&mut self, status: &Status) -> Result<(), Halt> {
        // Record that the attempt is running first, so that a slow store does not delay that.
        self.note_progress(status).await?;
        if let Err(Miss::Interrupted) = self.store_logs(status, Duration::ZERO).await {
            return Err(Halt::Interrupted);
        }
        self.waited = Duration::ZERO;
        self.note_progress(status).await
    }

    pub(super) async fn finish(
        &mut self,
        status: Status,
        outcome: Outcome,
    ) -> Result<Report, Halt> {
        let Follower { link, order, .. } = self.follower;
        let (patience, started) =
            (link.context.settings.store_timeout, self.follower.ago(status.started_ago));
        let mut end =
            describe(&outcome, self.follower.ago(status.ended_ago).unwrap_or(self.follower.now()));
        let mut lacks = Vec::new();
        match self.store_logs(&status, patience).await {
            Ok(()) if outcome.log_cut => lacks.push(format!(
                "its log was cut, at the limit of {} or by a full disk",
                size(link.context.settings.max_log)
            )),
            Ok(()) => {}
            Err(Miss::Lost(why)) => lacks.push(format!("the end of its log is lost, as {why}")),
            Err(Miss::Interrupted) => return Err(Halt::Interrupted),
        }
        end.is_log_cut = !lacks.is_empty();
        // Outputs are not fetched from a VM that has restarted, since its files may have lost their contents.
        if !order.given.request.fetch.is_empty() && started.is_some() && end.cause != Cause::VmLost
        {
            match self.store_outputs(patience).await {
                Ok((blob, problems)) => {
                    (end.outputs, end.lacks_outputs) = (Some(blob), !problems.is_empty());
                    lacks.extend(
                        end.lacks_outputs.then(|| "some of its outputs are missing".into()),
                    );
                    end.detail = cut(&problems).into();
                }
                Err(Miss::Lost(why)) => {
                    end.lacks_outputs = true;
                    lacks.push(format!("its outputs are lost, as {why}"));
                }
                Err(Miss::Interrupted) => return Err(Halt::Interrupted),
            }
        }
        // A cancellation also stops the delivery of outputs, which could otherwise keep the VM for as long as a bucket
        // is down.
        let was_stopped =
            outcome.stopped || order.intent.is_cancelled && order.given.request.workspace.is_some();
        if let Some((workspace, started)) = order.given.request.workspace.as_ref().zip(started) {
            end.steps = steps_of(&outcome, started);
            // The files that a stopped command leaves must not be delivered as if they were its results.
            let has_run = matches!(end.cause, Cause::Exited | Cause::Killed | Cause::OutOfMemory)
                && !was_stopped;
            if has_run || end.cause == Cause::TimedOut && !order.intent.is_cancelled {
                self.deliver_outputs(workspace, &mut end, patience).await?;
                lacks.extend(
                    end.lacks_outputs.then(|| "some of its outputs were not delivered".into()),
                );
            }
        }
        end.reason = [&[end.reason.into()][..], &lacks].concat().join("; ").into();
        let is_vm_unfit = outcome.disk_full || outcome.outcome.starts_with("full");
        let was_told_of_drain = outcome.told_of_drain;
        // A log that is written once, at the end, needs no commit of its own.
        if self.noted.0 != [0; 2] {
            self.note_progress(&status).await?;
        }
        let progress = Some((started, self.log_sizes));
        Ok(Report { end, progress, was_stopped, was_told_of_drain, is_vm_unfit })
    }

    pub(super) async fn note_progress(&mut self, status: &Status) -> Result<(), Halt> {
        let (started, sizes) = (self.follower.ago(status.started_ago), self.log_sizes);
        if self.noted == (sizes, started.is_some()) {
            return Ok(());
        }
        let Follower { link, order, .. } = self.follower;
        let (key, name) = (order.key, order.attempt.name.clone());
        let noted = link
            .context
            .engine
            .decide(move |books, _, _| books.progress((key, &name), started, sizes));
        let before = noted.await.flatten().ok_or(Halt::Interrupted)?;
        self.noted = (sizes, started.is_some());
        for stream in 0..2 {
            self.log(stream).drop_outgrown(before[stream], sizes[stream]).await;
        }
        Ok(())
    }

    /// Stores the log's new bytes. A warm task runs whatever the state of the store, so its log is given up if the
    /// store is full, failing or slow.
    async fn store_logs(&mut self, status: &Status, patience: Duration) -> Result<(), Miss> {
        let Follower { link, order, .. } = self.follower;
        if order.warmth.is_none() || self.log_sizes == status.log_sizes {
            return self.store_pages(status, patience).await;
        }
        let is_full = link.context.engine.decide(|books, _, _| books.is_store_full());
        if is_full.await.ok_or(Miss::Interrupted)? {
            return Err(Miss::Lost("logs and files fill tasks.max_total".into()));
        }
        let stored = timeout(WARM_PATIENCE, self.store_pages(status, Duration::ZERO)).await;
        stored.unwrap_or_else(|_| Err(Miss::Lost("the store is too slow".into())))
    }

    async fn store_pages(&mut self, status: &Status, patience: Duration) -> Result<(), Miss> {
        let Follower { link, order, .. } = self.follower;
        for stream in 0..2 {
            while self.log_sizes[stream]
                < status.log_sizes[stream].min(link.context.settings.max_log)
            {
                let _turn = link.context.transfers.acquire().await;
                let (log, start) = (self.log(stream), Log::page_start(self.log_sizes[stream]));
                let page = link.session.read_log(&order.attempt.name, stream, start).await?;
                if start + page.len() as u64 <= self.log_sizes[stream] {
                    return Err(Miss::Lost("the VM no longer has it".into()));
                }
                drop(_turn);
                self.log_sizes[stream] = loop {
                    let began = Instant::now();
                    match log.write(start, page.clone()).await {
                        Ok(size) => break size,
                        Err(error) => self.wait_for_store(error, began, patience).await?,
                    }
                };
            }
        }
        Ok(())
    }

    /// Stores the archive of the outputs. Returns the archive, and a description of what could not be packed into it.
    async fn store_outputs(&mut self, patience: Duration) -> Result<(Blob, String), Miss> {
        let Follower { link, order, folder: name } = self.follower;
        let (context, request, attempt) =
            (&link.context, &order.given.request, &order.attempt.name);
        let _turn = context.transfers.acquire().await;
        let stored = link.stored.lock().get(attempt).cloned();
        let mut blob = stored.unwrap_or(Blob::empty(format!("{attempt}-outputs")));
        let (paths, has_container) = (&request.fetch, request.has_container());
        link.session.send(&Request::Pack { name, paths, has_container, skip: blob.size });
        loop {
            let read =
                link.session.call(&Request::ReadOutputs { name, size: PART_BYTES }, &[]).await;
            let (Packed { problems }, part) = read?;
            self.store_part(&mut blob, part, problems.is_some(), patience).await?;
            match problems {
                None => _ = link.stored.lock().insert(attempt.clone(), blob.clone()),
                Some(problems) => return Ok((blob, problems)),
            }
        }
    }

    async fn deliver_outputs(
        &mut self,
        workspace: &Workspace,
        end: &mut End,
        patience: Duration,
    ) -> Result<(), Halt> {
        let Delivery { mut receipt, mut problems, missing } =
            deliver(self.follower, workspace).await.ok_or(Halt::Interrupted)?;
        end.lacks_outputs =
            !(problems.is_empty() && (missing.is_empty() || workspace.optional_outputs));
        receipt.is_partial = !problems.is_empty();
        problems.extend(missing);
        let mut blob = Blob::empty(format!("{}-receipt", self.follower.order.attempt.name));
        let mut rest =
            Bytes::from(rmp_serde::to_vec(&receipt).expect("a receipt encodes into memory"));
        while !(rest.is_empty() || workspace.outputs.is_empty() && receipt.directories.is_empty()) {
            let part = rest.split_to(rest.len().min(PART_BYTES));
            // The output files themselves have arrived, so a lost receipt does not fail the task.
            if let Err(Miss::Lost(why)) =
                self.store_part(&mut blob, part, rest.is_empty(), patience).await
            {
                problems.push(format!("the list of its outputs is lost, as {why}"));
                break;
            }
            end.outputs = rest.is_empty().then(|| blob.clone());
        }
        end.detail = cut(&problems.join("; ")).into();
        Ok(())
    }

    async fn store_part(
        &mut self,
        blob: &mut Blob,
        part: Bytes,
        is_last: bool,
        patience: Duration,
    ) -> Result<(), Miss> {
        let Follower { link, order, .. } = self.follower;
        let most = link.context.settings.max_total;
        if blob.size + part.len() as u64 > most {
            return Err(Miss::Lost(format!(
                "they are larger than tasks.max_total, {}",
                size(most)
            )));
        } else if !is_last && part.len() != PART_BYTES {
            return Err(Miss::Lost("the VM garbled them".into()));
        }
        loop {
            let began = Instant::now();
            match link.context.store.append(&order.given.folder, blob, part.clone()).await {
                Ok(()) => return Ok(()),
                Err(error) => self.wait_for_store(error, began, patience).await?,
            }
        }
    }

    /// Pauses after a failed write, or gives up once the total wait for the store has reached `patience`.
    async fn wait_for_store(
        &mut self,
        error: Error,
        began: Instant,
        patience: Duration,
    ) -> Result<(), Miss> {
        self.waited += began.elapsed();
        if self.waited >= patience {
            return Err(Miss::Lost(error.message));
        }
        sleep(STORE_PAUSE).await;
        self.waited += STORE_PAUSE;
        Ok(())
    }
}

fn steps_of(outcome: &Outcome, started: Timestamp) -> Vec<StepEnd> {
    let at = |seconds| started + Duration::try_from_secs_f64(seconds).unwrap_or_default();
    let steps = outcome.steps.iter().take(crate::request::MOST_STEPS);
    steps
        .map(|&(exit_code, began, ended, log_ends)| StepEnd {
            exit_code,
            started: at(began),
            ended: at(ended),
            log_ends,
        })
        .collect()
}

/// Turns the agent's outcome into an `End`, with the exit code that `fleetfit run` would give.
fn describe(outcome: &Outcome, time: Timestamp) -> End {
    let (how, detail) =
        outcome.outcome.split_once(' ').unwrap_or(("fault", "it garbled its report"));
    let number = detail.parse::<u8>().ok();
    let (cause, exit_code, reason) = match (how, number) {
        ("exited" | "full", _) if outcome.disk_full || how == "full" => {
            (Cause::VmFault, number, "its VM's disk is full".into())
        }
        ("exited", Some(code)) => (Cause::Exited, number, format!("it exited with {code}")),
        ("killed", Some(signal)) => {
            (Cause::Killed, Some(signal | 128), format!("signal {signal} ended it"))
        }
        ("oom", _) => {
            (Cause::OutOfMemory, Some(137), "it was killed for running out of memory".into())
        }
        ("timeout", _) => {
            (Cause::TimedOut, Some(124), "it was stopped, as its time-out had passed".into())
        }
        ("drained", _) => {
            (Cause::Drained, None, "its VM began to drain before its last step".into())
        }
        ("lost", _) => (Cause::VmLost, None, cut(detail).into()),
        ("refused", _) => (Cause::NotStarted, None, "its container could not be set up".into()),
        ("error", _) => (Cause::NotStarted, None, "its VM could not run it".into()),
        _ => (Cause::VmFault, None, format!("its VM is at fault: {}", cut(detail))),
    };
    End {
        exit_code,
        detail: if matches!(how, "error" | "refused") { cut(detail) } else { "" }.into(),
        step: outcome.step,
        peak_memory: outcome.peak_memory,
        cpu_time: outcome.cpu_micros.map(Duration::from_micros),
        ..End::new(cause, &reason, time)
    }
}

pub(super) fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(LONGEST_TEXT)]
}
