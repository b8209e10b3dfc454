//! A command that is ready to run, on one job or on several in turn.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use fleetfit_client::{Client, Job};
use fleetfit_files::{Checkpoint, Destination, Report, Upload, first_few, to_fetch};
use tokio::sync::mpsc;

use crate::agent::Plan;
use crate::door::Door;
use crate::frame::STDIN;
use crate::seat::Seat;
use crate::session::Session;
use crate::streams::{Outgoing, Streams};
use crate::{Command, End, Error, ErrorKind, Login, Route};

/// A command that has been checked, with its files packed. Its output goes to this process's standard output and error.
pub struct Run {
    command: Command,
    route: Route,
    /// The packed files to copy. `None` when they must be read again for the next try.
    upload: Option<Upload>,
    destination: Destination,
    /// The files that the last try sent back, which the next try takes along.
    checkpoint: Checkpoint,
    stdin: Outgoing,
}

impl Run {
    /// Checks whatever can be checked without a VM, and packs the files to copy, so that a mistake costs no VM.
    pub fn prepare(
        mut command: Command,
        route: Route,
        stdin: impl Read + Send + 'static,
    ) -> Result<Self, Error> {
        command.script().check().map_err(Error::other)?;
        for path in &mut command.fetch {
            *path = to_fetch(path)?;
        }
        let destination = Destination::check(&command.fetch_to, &command.fetch)?;
        if !route.is_through_daemon {
            route.for_ssh().check().map_err(Error::other)?;
        }
        let mut checkpoint = Checkpoint::default();
        checkpoint.folder = Path::new(".").join(&command.fetch_to);
        checkpoint.wanted = command.fetch.clone();
        let upload = Some(Upload::pack(&command.selection(), &checkpoint)?);
        let stdin = Outgoing::new(STDIN, stdin, command.is_repeatable);
        Ok(Self { command, route, upload, destination, checkpoint, stdin })
    }

    /// Removes and returns the notes about the files to copy, such as which were left out. [`Run::on`] reports any
    /// notes that were not taken here.
    pub fn take_notes(&mut self) -> Vec<String> {
        self.upload.iter_mut().flat_map(|upload| std::mem::take(&mut upload.notes)).collect()
    }

    /// Runs the command to its end on `job`, which must have a lease.
    ///
    /// `signals` has the numbers of the signals that the caller receives: the first is passed on to the command, and a
    /// second kills it. `note` gets messages for the user about waits and broken connections, and must not block.
    pub async fn on(
        &mut self,
        client: &Client,
        job: &Job,
        signals: &mut mpsc::UnboundedReceiver<u8>,
        note: &dyn Fn(&str),
    ) -> Result<End, Error> {
        if !self.stdin.restart() {
            return Err(Error::other(
                "the command cannot be run again, as too much of its input has been read",
            ));
        }
        let door = tokio::select! {
            door = self.door(client, job, note) => door?,
            loss = job.lost() => return Err(loss.into()),
            Some(signal) = signals.recv() => return Ok(End::Interrupted(signal)),
        };
        self.take_notes().iter().for_each(|text| note(text));
        // The client renews a lease while at least two thirds of it are left. So a VM that ends the command after half
        // the lease does so before the job's room is given away.
        let lease = job.record().lease.and_then(|lease| Duration::try_from(lease).ok());
        let grace = lease.ok_or_else(|| Error::other("the job has no lease"))? / 2;
        let outcome = tokio::select! {
            outcome = self.run_through(&door, (Seat::Job(job), grace), signals, note) => outcome,
            never = keep_fresh(&door, client) => match never {},
        };
        // The next try takes along whatever state the command has saved and sent back.
        if outcome.as_ref().is_err_and(|it| it.kind() == ErrorKind::Drained && it.end().is_some()) {
            self.upload = None;
        }
        outcome
    }

    pub(crate) async fn run_through(
        &mut self,
        door: &Door,
        (seat, grace): (Seat<'_>, Duration),
        signals: &mut mpsc::UnboundedReceiver<u8>,
        note: &dyn Fn(&str),
    ) -> Result<End, Error> {
        let upload = match &mut self.upload {
            Some(upload) => upload,
            none => none.insert(Upload::pack(&self.command.selection(), &self.checkpoint)?),
        };
        let plan = Plan { command: &self.command, seat, grace, upload_size: upload.size };

        let cannot_open = |cause| Error::other(format!("cannot open a stream: {cause}"));
        let (archive, download) = io::pipe().map_err(cannot_open)?;
        let download = File::from(std::os::fd::OwnedFd::from(download));
        let streams =
            Streams::new(&upload.archive, &mut self.stdin, download).map_err(cannot_open)?;
        let (destination, sent) = (self.destination.clone(), upload.originals.clone());
        let receiving = tokio::task::spawn_blocking(move || {
            let mut report = Report::default();
            (destination.receive(archive, &sent, &mut report), report)
        });

        let verdict = Session::new(plan, door, streams, note).run(signals).await;
        let (received, Report { mut problems, notes, kept, .. }) =
            receiving.await.map_err(Error::other)?;
        if received.is_ok() && !kept.is_empty() {
            self.checkpoint.names = kept;
        }
        if let Some(cause) = received.err().filter(|_| verdict.is_ok()) {
            problems
                .push(format!("cannot read the fetched files: {}", fleetfit_text::causes(&cause)));
        }
        [&notes, &problems].iter().filter(|it| !it.is_empty()).for_each(|it| note(&first_few(it)));
        verdict?.outcome(problems.is_empty(), &seat.vm_id())
    }

    /// Gets a way to reach the job's VM, waiting through any outage of the daemon.
    async fn door(&self, client: &Client, job: &Job, note: &dyn Fn(&str)) -> Result<Door, Error> {
        if self.route.is_through_daemon {
            return Ok(Door::Daemon { options: client.options(), job_id: job.id().into() });
        }
        for tries in 0u64.. {
            match Login::new(client, job.id(), self.route.clone()).await? {
                Ok(login) => return Ok(Door::Ssh(login)),
                Err(outage) if outage.kind() == fleetfit_client::ErrorKind::Unavailable => {
                    if tries % 60 == 0 {
                        note(&format!("waiting for the daemon to grant a login: {outage}"));
                    }
                }
                // Keep waiting: the job's own end explains more than this refusal, and is about to be reported.
                Err(refusal) if refusal.reason() == "JOB_NOT_RUNNING" => {}
                Err(refusal) => return Err(refusal.into()),
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        unreachable!("the count has no end")
    }
}

async fn keep_fresh(door: &Door, client: &Client) -> std::convert::Infallible {
    match door {
        Door::Ssh(login) => login.keep_fresh(client).await,
        _ => std::future::pending().await,
    }
}
