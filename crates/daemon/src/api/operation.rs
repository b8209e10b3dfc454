//! A place or a release, alone or in a batch: read from the wire, and decided in the engine's turn.

use std::sync::Arc;

use fleetfit_core::{Doubt, Job, JobId, JobSpec, JobState, Reason, Refusal, Released, Terms};
use fleetfit_proto::current::{self, operation};
use prost::Message;
use prost::bytes::Bytes;
use tokio::sync::oneshot;

use super::{ApiError, request};
use crate::Turn;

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
    wait: bool,
}

impl Place {
    pub(super) fn parse(request: current::PlaceRequest) -> Result<Self, ApiError> {
        let wait = request.wait_ready;
        request::job(request).map(|(spec, terms)| Self { spec, terms, wait })
    }

    /// `later` are the operations that follow it in its batch.
    pub(super) fn decide(self, turn: &mut Turn<'_>, later: &[Parsed]) -> Result<Placed, Refusal> {
        let later = later.iter().filter_map(|operation| match operation {
            Ok(Operation::Place(place)) => Some(&place.spec),
            _ => None,
        });
        let job = turn.fleet.place_among(self.spec, self.terms, later, turn.now)?;
        let ready = (self.wait && job.state == JobState::Waiting).then(|| turn.await_ready(&job));
        Ok(Placed { doubts: doubts_of(turn, &job), job, revision: turn.fleet.revision(), ready })
    }
}

pub(super) fn doubts_of(turn: &Turn<'_>, job: &Job) -> Vec<Arc<Doubt>> {
    if job.state == JobState::Waiting { turn.fleet.doubts_for(&job.spec) } else { Vec::new() }
}

pub(super) struct Release {
    id: JobId,
    /// Empty unless the caller blames the job's VM.
    fault: String,
    /// Empty if any job with that id is meant.
    request_id: String,
}

impl Release {
    pub(super) fn parse(request: current::ReleaseRequest) -> Result<Self, ApiError> {
        Ok(Self {
            id: JobId::new(&request.job_id)?,
            fault: request.vm_fault,
            request_id: request.request_id,
        })
    }

    pub(super) fn decide(self, turn: &mut Turn<'_>) -> Result<Released, Refusal> {
        if !self.request_id.is_empty()
            && *turn.fleet.job(&self.id)?.spec.request_id != self.request_id
        {
            return Err(Reason::UnknownJob.refuse(format!(
                "job {} was placed with another request_id, and is left alone",
                self.id
            )));
        }
        match self.fault.is_empty() {
            true => turn.fleet.release(&self.id, turn.now),
            false => turn.fleet.release_with_fault(&self.id, &self.fault, turn.now),
        }
    }
}

pub(super) enum Operation {
    Place(Place),
    Release(Release),
}

type Parsed = Result<Operation, ApiError>;

pub(super) enum Outcome {
    Placed(Placed),
    Released(Released, i64),
}

impl Operation {
    pub(super) fn parse(encoded: Bytes) -> Result<Self, ApiError> {
        let operation = current::Operation::decode(&encoded[..])
            .map_err(|cause| ApiError::invalid(format!("an operation cannot be read: {cause}")))?;
        match operation.request {
            Some(operation::Request::Place(place)) => Ok(Self::Place(Place::parse(place)?)),
            Some(operation::Request::Release(release)) => {
                Ok(Self::Release(Release::parse(release)?))
            }
            _ => Err(ApiError::invalid("an operation is empty; set its place or its release")),
        }
    }

    pub(super) fn decide(self, turn: &mut Turn<'_>, later: &[Parsed]) -> Result<Outcome, Refusal> {
        turn.advance();
        Ok(match self {
            Self::Place(place) => Outcome::Placed(place.decide(turn, later)?),
            Self::Release(release) => {
                Outcome::Released(release.decide(turn)?, turn.fleet.revision() as i64)
            }
        })
    }
}
