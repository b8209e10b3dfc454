//! Renews a client's leases, on a thread and a connection of their own, so that nothing else that the
//! client does or hears can delay a renewal.

use std::collections::BTreeMap;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_proto::MAX_BATCH;
use fleetfit_proto::v1::{self, renewal};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::retry::Line;
use crate::shared::Shared;
use crate::{Options, own_thread};

/// The renewer's tick. Each lease is renewed every 1, 2, 4... beats, so that renewals fall due together and share their
/// calls.
const BEAT: Duration = Duration::from_millis(250);
/// The fewest renewals in each term of a lease, chosen so that two in a row can fail.
const RENEWALS_PER_TERM: u32 = 3;
/// The time limit of one Renew. It is just over the time for which a replica holds a call during a failover.
const TIMEOUT: Duration = Duration::from_secs(4);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Renewer {
    /// Job ids, by the number of beats between their renewals. Each id has a count, because a job that is detached and
    /// adopted again can briefly have two handles.
    by_period: Mutex<BTreeMap<u32, HashMap<Name, u32>>>,
    thread: Once,
}

/// A job's lease is renewed for as long as this is held.
pub(crate) struct Renewing<'a> {
    renewer: &'a Renewer,
    job_id: Name,
    period: u32,
}

impl Renewer {
    pub(crate) fn new() -> Self {
        Self { by_period: Mutex::default(), thread: Once::new() }
    }
}

impl Shared {
    pub(crate) fn renew(self: &Arc<Self>, job_id: &Name, lease: Duration) -> Renewing<'_> {
        let beats = (lease / RENEWALS_PER_TERM).div_duration_f64(BEAT) as u32;
        let (renewer, period) = (&self.renewer, 1 << beats.max(1).ilog2());
        *renewer.by_period.lock().entry(period).or_default().entry(job_id.clone()).or_default() +=
            1;
        renewer.thread.call_once(|| {
            let (client, options) = (Arc::downgrade(self), self.options.clone());
            if let Err(cause) = own_thread::spawn("fleetfit-renewer", || run(client, options)) {
                tracing::error!(%cause, "cannot start the thread that renews leases");
            }
        });
        Renewing { renewer, job_id: job_id.clone(), period }
    }
}

impl Drop for Renewing<'_> {
    fn drop(&mut self) {
        let mut by_period = self.renewer.by_period.lock();
        let ids = by_period.entry(self.period).or_default();
        if let Some(count @ 2..) = ids.remove(&self.job_id) {
            ids.insert(self.job_id.clone(), count - 1);
        }
        if ids.is_empty() {
            by_period.remove(&self.period);
        }
    }
}

/// The renewer's loop. Once the client is dropped, it ends within one beat or one call.
async fn run(client: Weak<Shared>, options: Options) {
    let (has_replicas, line) = (options.endpoints.len() > 1, Arc::new(Line::new(options)));
    let (began, mut last, mut failed) = (Instant::now(), 0, HashSet::<Name>::default());
    loop {
        if failed.is_empty() {
            sleep_until(began + BEAT * (last + 1)).await;
        }
        let Some(client) = client.upgrade() else { return };
        let beat = began.elapsed().div_duration_f64(BEAT) as u32;
        let (mut due, mut shortest) = (Vec::new(), TIMEOUT);
        for (period, ids) in client.renewer.by_period.lock().iter() {
            shortest = shortest.min(BEAT * *period);
            match beat / period > last / period {
                true => due.extend(ids.keys().map(Name::to_string)),
                false => due
                    .extend(failed.iter().filter(|id| ids.contains_key(*id)).map(Name::to_string)),
            }
        }
        last = beat;
        // One replica may hang while another serves, so a call gets no longer than the shortest lease can spare.
        let timeout = if has_replicas { shortest } else { TIMEOUT };
        let call = |ids: &[String]| renew(client.clone(), line.clone(), ids.to_vec(), timeout);
        let calls: JoinSet<_> = due.chunks(MAX_BATCH).map(call).collect();
        failed = calls.join_all().await.into_iter().flatten().map(Name::from).collect();
        if !failed.is_empty() {
            sleep((shortest / 8).min(LONGEST_PAUSE)).await;
        }
    }
}

/// Renews the leases, and returns the jobs to try again. Even a call that is refused outright is tried again, since its
/// token may yet be replaced.
async fn renew(
    client: Arc<Shared>,
    line: Arc<Line>,
    job_ids: Vec<String>,
    timeout: Duration,
) -> Vec<String> {
    let (request, sent) = (v1::RenewRequest { job_ids: job_ids.clone() }, Instant::now());
    let call = |mut daemon: crate::Connection| async move {
        Ok(daemon.placement.renew(request).await?.into_inner().renewals)
    };
    match line.call(timeout, call).await {
        Ok(renewals) => {
            let is_refused =
                |it: &&v1::Renewal| matches!(it.result, Some(renewal::Result::Error(_)));
            renewals
                .iter()
                .filter(is_refused)
                .for_each(|it| client.tracker.refused(&it.job_id, sent));
            Vec::new()
        }
        Err(miss) => {
            tracing::debug!(cause = %miss.error, "a renewal failed");
            job_ids
        }
    }
}
