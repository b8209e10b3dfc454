//! Passes the daemon's requests to move a job to the caller's callback, and sends the answers.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::time::SystemTime;

use fleetfit_proto::{current, message};
use tokio::sync::oneshot;

use crate::entry::Entry;
use crate::record::ports_of;
use crate::retry::Backoff;
use crate::shared::Shared;
use crate::{Error, own_thread};

pub(crate) type OnMove = Arc<dyn Fn(Move) -> Pin<Box<dyn Future<Output = ()>>> + Send + Sync>;
type Outcome = oneshot::Sender<Result<(), Error>>;

pub(crate) fn boxed<F>(on_move: impl Fn(Move) -> F + Send + Sync + 'static) -> OnMove
where
    F: Future<Output = ()> + 'static,
{
    Arc::new(move |asked| Box::pin(on_move(asked)))
}

/// The daemon's request to move a job to another VM. Start the job there and confirm, or drop this to decline.
#[derive(Debug)]
pub struct Move {
    place: current::JobMove,
    confirm: oneshot::Sender<Outcome>,
}

impl Move {
    pub fn address(&self) -> &str {
        &self.place.vm_address
    }

    /// The devices to use on the new VM, as in [`Job::devices`](crate::Job::devices).
    pub fn devices(&self, resource: &str) -> &[u32] {
        self.place.devices.get(resource).map_or(&[], |devices| &devices.indices)
    }

    /// The job's ports on the new VM, as in [`Job::ports`](crate::Job::ports).
    pub fn ports(&self) -> BTreeMap<String, u16> {
        ports_of(self.place.ports.clone())
    }

    pub fn reason(&self) -> &str {
        &self.place.reason
    }

    /// The time by which to confirm, by the daemon's clock. A daemon that restarts meanwhile allows longer.
    pub fn deadline(&self) -> Option<SystemTime> {
        self.place.deadline?.try_into().ok()
    }

    /// Tells the daemon that the job runs on the new VM. The call waits through any outage.
    ///
    /// If this succeeds, the old VM may stop at once. If it fails, the job is still on the old VM, so stop what you
    /// started on the new one.
    pub async fn confirm(self) -> Result<(), Error> {
        let (outcome, answer) = oneshot::channel();
        _ = self.confirm.send(outcome);
        answer.await.unwrap_or_else(|_| Err(Error::new(tonic::Code::Aborted, "the job has ended")))
    }
}

/// Passes each of a job's moves to its callback, one at a time. If two overlapped, a callback that is cleaning up after
/// one move could stop the job that the next move has started on the same VM.
pub(crate) async fn answer_moves(shared: &Shared, entry: &Entry, on_move: &OnMove) {
    let mut last = None;
    loop {
        let is_new = |place: &current::JobMove| Some(place) != last.as_ref();
        let place =
            entry.until(|state| state.job.as_ref()?.decode_current().r#move.filter(is_new)).await;
        let (confirm, decision) = oneshot::channel();
        let (asked, on_move) =
            (Move { place: last.insert(place).clone(), confirm }, on_move.clone());
        let (vm_id, move_id) = (asked.place.vm_id.clone(), asked.place.move_id);
        let (is_running, has_returned) = oneshot::channel::<()>();
        // The callback gets a thread of its own, so that it delays no other work if it blocks.
        _ = own_thread::spawn("fleetfit-move", async move || {
            let _is_running = is_running;
            on_move(asked).await;
        });
        let outcome = decision.await.ok();
        let request = message!(current::AnswerMoveRequest {
            job_id: entry.job_id.to_string(),
            vm_id,
            move_id,
            confirm: outcome.is_some(),
        });
        entry.update(|state| state.is_confirming = request.confirm);
        let mut backoff = Backoff::default();
        let answer = loop {
            match shared.calls.answer_move(request.clone()).await {
                Err(miss) if miss.is_worth_retrying() => backoff.pause().await,
                answer => break answer.map_err(|miss| miss.error),
            }
        };
        let has_moved = outcome.is_some() && answer.is_ok();
        if let Some(outcome) = outcome {
            _ = outcome.send(answer.map(|job| shared.tracker.arrive(entry, &job)));
        }
        entry.update(|state| state.is_confirming = false);
        if !has_moved {
            _ = has_returned.await;
        }
    }
}
