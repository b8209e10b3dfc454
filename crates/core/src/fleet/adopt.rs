//! Hands a live job from one program to another, such as from a program that has died to its restarted copy.
//!
//! The program that is responsible for a job is its *holder*, and is identified by the job's request id and its label
//! [`HOLDER_LABEL`]. Adopting a job replaces both. So the last program to adopt a job holds it, and a release by an
//! earlier holder has no effect.

use std::sync::Arc;

use super::Fleet;
use crate::{Job, JobId, JobSpec, Labels, Name, PoolChange, Reason, Refusal, Terms, Timestamp};

/// The client libraries give each job this label, with a value that identifies the client.
pub const HOLDER_LABEL: &str = "fleetfit/client";
/// The fleet gives an adopted job this label, which counts its adoptions. With the count, a holder can tell whether
/// another holder is a later one, or an earlier one that a restored backup has brought back.
pub const ADOPTIONS_LABEL: &str = "fleetfit/adoptions";

impl Fleet {
    /// Takes over the live job whose request equals this one except for its holder.
    ///
    /// Returns `None` if no live job has this id, or if the job that this very request placed has ended. The caller
    /// should then place the job in the usual way.
    pub fn adopt(
        &mut self,
        mut spec: JobSpec,
        terms: Terms,
        now: Timestamp,
    ) -> Result<Option<Arc<Job>>, Refusal> {
        self.admit(&mut spec, terms)?;
        let job = self.live_job(&spec.id).filter(|_| self.history.placed_by(&spec).is_none());
        let Some(job) = job else { return Ok(None) };
        let adopted = held_by(&job.spec, &spec.request_id, spec.labels.get(HOLDER_LABEL));
        let spec = held_by(&spec, &spec.request_id, spec.labels.get(HOLDER_LABEL));
        Self::check_same(&Job { spec: adopted, ..job.clone() }, &spec, terms)?;
        Ok(Some(self.hand_over(job, spec, now)))
    }

    /// Takes over a live job without comparing its request. The job must still have the request id `previous`, or
    /// already belong to the new holder.
    pub fn adopt_listed(
        &mut self,
        id: &JobId,
        previous: &str,
        (request_id, holder): (&str, Option<&Name>),
        now: Timestamp,
    ) -> Result<Arc<Job>, Refusal> {
        let is_meant = |job: &Job| {
            [previous, request_id].contains(&&*job.spec.request_id)
                || holder.is_some() && job.spec.labels.get(HOLDER_LABEL) == holder
        };
        let job = self.live_job(id).filter(is_meant).ok_or_else(|| {
            Reason::UnknownJob
                .refuse(format!("job {id} has ended, or another program has adopted it"))
        })?;
        let spec = held_by(&job.spec, request_id, holder);
        // The job's own labels are left out of this check, so that a job with the most labels allowed can be adopted
        // too.
        let own = JobSpec { labels: Labels::default(), ..spec.clone() };
        held_by(&own, request_id, holder).validate()?;
        Ok(self.hand_over(job, spec, now))
    }

    fn hand_over(&mut self, job: Job, mut spec: JobSpec, now: Timestamp) -> Arc<Job> {
        self.leases.renew(job.serial, now);
        if held_by(&job.spec, &job.spec.request_id, job.spec.labels.get(HOLDER_LABEL)) == spec {
            return Arc::new(job);
        }
        let count: u64 =
            job.spec.labels.get(ADOPTIONS_LABEL).and_then(|it| it.parse().ok()).unwrap_or(0);
        let count = (Name::new_static(ADOPTIONS_LABEL), count.saturating_add(1).to_string().into());
        spec.labels = spec.labels.iter().cloned().chain([count]).collect();
        let pool = self.pool_named(&spec.pool).expect("a live job has a pool");
        // Only the earlier holder knows how far a move has got, so the move is called off. It can be asked for again.
        if self.view(pool, now).moves.all().contains_key(&job.serial) {
            self.call_off(pool, job.serial, "another program adopted the job", now);
        }
        let (id, earlier) = (spec.id.clone(), job.spec.labels.clone());
        self.emit_pool(pool, PoolChange::Adopted(Arc::new(Job { spec, ..job }), earlier), now);
        self.do_chores(pool, now);
        self.job(&id).expect("chores end no job that has a type")
    }
}

/// A copy of the request with another holder, and without the label that counts adoptions.
fn held_by(spec: &JobSpec, request_id: &str, holder: Option<&Name>) -> JobSpec {
    let others = spec
        .labels
        .iter()
        .filter(|(key, _)| key != HOLDER_LABEL && key != ADOPTIONS_LABEL)
        .cloned();
    let own = holder.map(|holder| (Name::new_static(HOLDER_LABEL), holder.clone()));
    let labels: Labels = others.chain(own).collect();
    JobSpec { request_id: request_id.into(), labels, ..spec.clone() }
}
