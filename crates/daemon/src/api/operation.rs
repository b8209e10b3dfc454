//! A place, a release or an adoption, alone or in a batch. Each is parsed from the wire, and then decided in a turn of
//! the engine.

use std::sync::Arc;

use fleetfit_core::{
    Doubt, Explanation, Job, JobId, JobSpec, JobState, Name, Reason, Refusal, Released, Terms,
    Verdict,
};
use fleetfit_proto::current::{self, operation};
use prost::Message;
use prost::bytes::Bytes;
use tokio::sync::oneshot;

use super::{ApiError, request, teams};
use crate::Turn;
use crate::access::Caller;

pub(super) struct Placed {
    pub(super) job: Arc<Job>,
    pub(super) doubts: Vec<Arc<Doubt>>,
    pub(super) revision: u64,
    /// `Some` if the reply must wait for the job's VM.
    pub(super) ready: Option<oneshot::Receiver<(Arc<Job>, u64)>>,
}

pub(super) struct Place {
    spec: JobSpec,
    terms: Terms,
    /// The pools to try, if the request has such a list.
    pools: Vec<Name>,
    wait: bool,
    adopt: bool,
}

impl Place {
    pub(super) fn parse(
        mut request: current::PlaceRequest,
        caller: &Caller,
    ) -> Result<Self, ApiError> {
        let (wait, adopt, pools) =
            (request.wait_ready, request.adopt, request::pools(&mut request)?);
        request::job(request, caller.team()).map(|(spec, terms)| Self {
            spec,
            terms,
            pools,
            wait,
            adopt,
        })
    }

    fn choose_pool(&mut self, turn: &Turn<'_>) -> Result<(), Refusal> {
        if !self.pools.is_empty() {
            self.spec.pool =
                turn.fleet.choose_pool(&self.spec, &self.pools, self.terms, turn.now)?;
        }
        Ok(())
    }

    /// Says what [`Place::decide`] would do. Also returns the chosen pool's *doubts*: the VM types and zones whose
    /// launches have failed lately.
    pub(super) fn explain(
        mut self,
        turn: &mut Turn<'_>,
    ) -> Result<(Explanation, Vec<Arc<Doubt>>), Refusal> {
        self.choose_pool(turn)?;
        let (doubts, pool) = (turn.fleet.doubts_for(&self.spec), self.spec.pool.clone());
        let mut explanation = turn.fleet.explain_on_terms(self.spec, self.terms, turn.now)?;
        if self.pools.len() > 1 && !matches!(explanation.verdict, Verdict::Refused(_)) {
            explanation.summary += &format!(", in pool \"{pool}\"");
        }
        Ok((explanation, doubts))
    }

    /// Places the job, or adopts it if the request asks. `later` are the operations that follow this one in its batch.
    pub(super) fn decide(
        mut self,
        turn: &mut Turn<'_>,
        later: &[Parsed],
    ) -> Result<Placed, Refusal> {
        // Name the task only to a caller that may see it. Another team gets the fleet's usual refusal of a job id that
        // is taken.
        let is_seen = || {
            [&Name::default(), turn.fleet.job(&self.spec.id).ok()?.spec.team()]
                .contains(&self.spec.team())
                .then_some(())
        };
        if let Some(task) = owner_of(turn, &self.spec.id).filter(|_| is_seen().is_some()) {
            let id = &self.spec.id;
            return Err(Reason::JobExists
                .refuse(format!("job {id} is that of task {task:?}; use another job_id")));
        }
        self.choose_pool(turn)?;
        let later = later.iter().filter_map(|operation| match operation {
            Ok(Operation::Place(place)) => Some(&place.spec),
            _ => None,
        });
        let adopted = match self.adopt {
            true => turn.fleet.adopt(self.spec.clone(), self.terms, turn.now)?,
            false => None,
        };
        let job = match adopted {
            Some(job) => job,
            None => (turn.fleet.place_among(self.spec, self.terms, later, turn.now))
                .map_err(|refusal| for_all_of(&self.pools, refusal))?,
        };
        Ok(Placed::new(turn, job, self.wait))
    }
}

/// The chosen pool's refusal, with a note that the other pools were tried too.
fn for_all_of(pools: &[Name], refusal: Refusal) -> Refusal {
    if pools.len() < 2 || refusal.reason == Reason::JobExists {
        return refusal;
    }
    let message = format!("none of the pools {} takes it: {refusal}", pools.join(", "));
    refusal.reason.refuse(message)
}

impl Placed {
    fn new(turn: &mut Turn<'_>, job: Arc<Job>, wait: bool) -> Self {
        let ready = (wait && job.state == JobState::Waiting).then(|| turn.await_ready(&job));
        let (doubts, revision) = (doubts_of(turn, &job), turn.fleet.revision());
        Self { job: with_wait(turn, job), doubts, revision, ready }
    }
}

/// The job as a reply shows it. If a limit holds the job up, its `reason` describes that limit's current state.
pub(super) fn with_wait(turn: &Turn<'_>, job: Arc<Job>) -> Arc<Job> {
    match turn.fleet.why_waiting(&job) {
        Some(why) => Arc::new(Job { reason: why.as_str().into(), ..Job::clone(&job) }),
        None => job,
    }
}

/// The id of the task that has this live job, if one does.
pub(super) fn owner_of(turn: &Turn<'_>, id: &JobId) -> Option<String> {
    turn.books.has_jobs().then(|| turn.books.owner_of(&*turn.fleet.job(id).ok()?))?
}

fn adopt(
    request: current::AdoptRequest,
    caller: &Caller,
    turn: &mut Turn<'_>,
) -> Result<Placed, Refusal> {
    let (id, holder) = (JobId::new(&request.job_id)?, Name::from(request.holder));
    teams::check_job(caller, turn.fleet, &id)?;
    if let Some(task) = owner_of(turn, &id) {
        // `UnknownJob` is the reason that makes the client libraries skip a listed job.
        return Err(Reason::UnknownJob
            .refuse(format!("job {id} is that of task {task:?}, and cannot be adopted")));
    }
    let new = (&*request.request_id, Some(&holder).filter(|holder| !holder.is_empty()));
    let job = turn.fleet.adopt_listed(&id, &request.previous_request_id, new, turn.now)?;
    Ok(Placed::new(turn, job, false))
}

pub(super) fn doubts_of(turn: &Turn<'_>, job: &Job) -> Vec<Arc<Doubt>> {
    if job.state == JobState::Waiting { turn.fleet.doubts_for(&job.spec) } else { Vec::new() }
}

pub(super) struct Release {
    id: JobId,
    /// What the caller says is wrong with the job's VM. Empty if it reports no fault.
    fault: String,
    is_unfit: bool,
    /// Release the job only if it was placed with this request id. Empty means any job with the id.
    request_id: String,
}

impl Release {
    pub(super) fn parse(request: current::ReleaseRequest) -> Result<Self, ApiError> {
        Ok(Self {
            id: JobId::new(&request.job_id)?,
            fault: request.vm_fault,
            is_unfit: request.vm_unfit,
            request_id: request.request_id,
        })
    }

    pub(super) fn decide(self, caller: &Caller, turn: &mut Turn<'_>) -> Result<Released, Refusal> {
        teams::check_job(caller, turn.fleet, &self.id)?;
        let revision = turn.fleet.revision();
        let released = self.release(caller, turn)?;
        let job = &released.job;
        if job.state.is_live() || turn.fleet.revision() > revision {
            caller.note("released a job", job.spec.id.as_str(), job.spec.team());
        }
        Ok(released)
    }

    fn release(self, caller: &Caller, turn: &mut Turn<'_>) -> Result<Released, Refusal> {
        if !self.request_id.is_empty()
            && *turn.fleet.job(&self.id)?.spec.request_id != self.request_id
        {
            return Err(Reason::UnknownJob.refuse(format!(
                "job {} was placed with another request_id, and is left alone",
                self.id
            )));
        }
        if owner_of(turn, &self.id).is_some() {
            turn.books.cancel_owner_of(&*turn.fleet.job(&self.id)?, turn.fleet, turn.now);
            let mut job = turn.fleet.job(&self.id)?;
            if job.state.is_live() {
                Arc::make_mut(&mut job).reason =
                    "its task is cancelled, and it ends once the command has stopped".into();
            }
            return Ok(Released { job, closed_vm: false });
        }
        // A reported fault can drain the VM. So a team's report is ignored if other teams have jobs there.
        let is_shared = || {
            turn.fleet
                .job(&self.id)
                .is_ok_and(|job| !teams::is_alone_on(job.vm, caller.team(), turn.fleet))
        };
        match self.fault.is_empty() || caller.has_team() && is_shared() {
            true => turn.fleet.release(&self.id, turn.now),
            false if self.is_unfit => {
                turn.fleet.release_from_unfit_vm(&self.id, &self.fault, turn.now)
            }
            false => turn.fleet.release_with_fault(&self.id, &self.fault, turn.now),
        }
    }
}

pub(super) enum Operation {
    Place(Place),
    Release(Release),
    Adopt(current::AdoptRequest),
}

type Parsed = Result<Operation, ApiError>;

pub(super) enum Outcome {
    Placed(Placed),
    Released(Released, i64),
}

impl Operation {
    pub(super) fn parse(encoded: Bytes, caller: &Caller) -> Result<Self, ApiError> {
        let operation = current::Operation::decode(&encoded[..])
            .map_err(|cause| ApiError::invalid(format!("an operation cannot be read: {cause}")))?;
        match operation.request {
            Some(operation::Request::Place(place)) => Ok(Self::Place(Place::parse(place, caller)?)),
            Some(operation::Request::Release(release)) => {
                Ok(Self::Release(Release::parse(release)?))
            }
            Some(operation::Request::Adopt(request)) => Ok(Self::Adopt(request)),
            _ => Err(ApiError::invalid("an operation is empty; set its place or its release")),
        }
    }

    pub(super) fn decide(
        self,
        caller: &Caller,
        turn: &mut Turn<'_>,
        later: &[Parsed],
    ) -> Result<Outcome, Refusal> {
        turn.advance();
        Ok(match self {
            Self::Place(place) => Outcome::Placed(place.decide(turn, later)?),
            Self::Adopt(request) => Outcome::Placed(adopt(request, caller, turn)?),
            Self::Release(release) => {
                Outcome::Released(release.decide(caller, turn)?, turn.fleet.revision() as i64)
            }
        })
    }
}
