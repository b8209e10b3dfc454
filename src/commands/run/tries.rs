//! Places the job and runs the command on its VM, and tries again if the VM fails.

use std::time::Duration;

use fleetfit_client::{Client, Job};
use fleetfit_proto::{current, message};
use fleetfit_run::{End, Error, ErrorKind, Run};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, interval_at, timeout};

use crate::commands::place::narrate;
use crate::output::Notes;

/// How long to wait for the daemon to answer a release. If it does not, the job's lease frees the room.
const RELEASE_PATIENCE: Duration = Duration::from_secs(10);
/// How often a command that never started, because its VM drained, is placed again without using a retry.
const FREE_TRIES: u32 = 3;

pub(super) struct Tries<'a> {
    pub(super) run: Run,
    pub(super) request: current::PlaceRequest,
    pub(super) client: Client,
    /// A plain connection for progress queries, whose failures are ignored.
    pub(super) daemon: crate::client::Client,
    pub(super) signals: UnboundedReceiver<u8>,
    pub(super) notes: &'a Notes,
}

impl Tries<'_> {
    pub(super) async fn until_ended(mut self, mut retries: u32) -> Result<End, Error> {
        let mut free_tries = FREE_TRIES;
        loop {
            let error = match self.once().await {
                Ok(end) => return Ok(end),
                Err(error) => error,
            };
            match (error.kind(), error.end()) {
                (ErrorKind::Drained, None) if free_tries > 0 => free_tries -= 1,
                (ErrorKind::VmLost | ErrorKind::VmFault | ErrorKind::Drained, _) if retries > 0 => {
                    retries -= 1
                }
                (_, Some(end)) => {
                    self.notes.add(&error.to_string());
                    return Ok(end);
                }
                (_, None) => return Err(error),
            }
            self.notes.add(&format!("{error}; running the command again"));
        }
    }

    async fn once(&mut self) -> Result<End, Error> {
        let job_id = self.request.job_id.clone();
        let job = tokio::select! {
            biased;
            Some(signal) = self.signals.recv() => return Ok(End::Interrupted(signal)),
            job = self.client.job_from_current(self.request.clone()).into_future() => job?,
            never = narrate(self.daemon.clone(), job_id.clone()) => match never {},
            never = show_boot(self.daemon.clone(), job_id, self.notes) => match never {},
        };
        let outcome =
            self.run.on(&self.client, &job, &mut self.signals, &|note| self.notes.add(note)).await;
        match outcome.as_ref().err() {
            Some(error) if error.kind() == ErrorKind::Unconfirmed => std::mem::forget(job),
            error => self.release(job, error.filter(|it| it.kind() == ErrorKind::VmFault)).await,
        }
        outcome
    }

    async fn release(&self, job: Job, fault: Option<&Error>) {
        let release = async {
            match fault {
                Some(fault) if fault.is_disk_full() => {
                    job.release_from_unfit_vm("its disk is full").await
                }
                Some(fault) => job.release_blaming_vm(&fault.to_string()).await,
                None => job.release().await,
            }
        };
        if !timeout(RELEASE_PATIENCE, release).await.is_ok_and(|answer| answer.is_ok()) {
            self.notes.add("the daemon did not answer the job's release, so its lease will end it");
            // Dropping the last handle of the client would wait for the release all over again.
            std::mem::forget(self.client.clone());
        }
    }
}

async fn show_boot(
    mut daemon: crate::client::Client,
    job_id: String,
    notes: &Notes,
) -> std::convert::Infallible {
    let began = Instant::now();
    let mut turns = interval_at(began + Duration::from_secs(1), Duration::from_secs(15));
    loop {
        turns.tick().await;
        let reply = daemon
            .placement
            .get_job(message!(current::GetJobRequest { job_id: job_id.clone() }))
            .await;
        if let Some(job) =
            reply.ok().and_then(|reply| reply.into_inner().job).filter(|job| !job.vm_id.is_empty())
        {
            let (vm, seconds) = (&job.vm_id, began.elapsed().as_secs());
            notes.add(&format!("job {job_id:?} waits for {vm} to boot ({seconds}s so far)"));
        }
    }
}
