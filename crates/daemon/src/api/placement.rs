//! `PlacementService`: the calls that orchestrators make.

use fleetfit_core::{Fleet, JobId, Name, VmId};
use fleetfit_proto::current::server::placement_service_server::PlacementService;
use fleetfit_proto::current::{self, operation_result, renewal};
use fleetfit_proto::full::server::Encoded;
use fleetfit_proto::message;
use fleetfit_proto::server::EncodedBatchRequest;
use prost::Message;
use tonic::{Request, Response, Streaming};

use super::operation::{Operation, Outcome, Place, Release, doubts_of, with_wait};
use super::page::Page;
use super::{Api, ApiError, Reply, exec, request, teams, watch, wire};
use crate::access::Caller;

/// The most jobs that one page of a listing by labels looks at, which bounds how long it occupies the engine.
const SEARCHED: usize = 4096;

#[tonic::async_trait]
impl PlacementService for Api {
    async fn place(&self, call: Request<current::PlaceRequest>) -> Reply<current::PlaceResponse> {
        let deadline = request::last_moment(call.metadata());
        let (caller, request) = Caller::split(call);
        let place = Place::parse(request, &caller)?;
        let (placed, _) = self.call(move |turn| place.decide(turn, &[])).await?;
        Ok(Response::new(wire::placed(&self.answer(placed, deadline).await?)))
    }

    async fn explain_place(
        &self,
        call: Request<current::ExplainPlaceRequest>,
    ) -> Reply<current::ExplainPlaceResponse> {
        let (caller, request) = Caller::split(call);
        let place = Place::parse(request.place.unwrap_or_default(), &caller)?;
        let explain = self.call(move |turn| {
            let (explanation, doubts) = place.explain(turn)?;
            Ok((teams::explanation_for(&caller, turn.fleet, explanation), doubts))
        });
        let ((explanation, doubts), revision) = explain.await?;
        Ok(Response::new(wire::explanation(explanation, &doubts, revision)))
    }

    async fn release(
        &self,
        call: Request<current::ReleaseRequest>,
    ) -> Reply<current::ReleaseResponse> {
        let deadline = request::last_moment(call.metadata());
        let (caller, request) = Caller::split(call);
        let release = Release::parse(request)?;
        let (mut released, mut revision) =
            self.call(move |turn| release.decide(&caller, turn)).await?;
        if released.job.state.is_live() {
            (released.job, revision) =
                Box::pin(self.await_cancelled(released.job, deadline)).await?;
        }
        Ok(Response::new(wire::released(&released, revision)))
    }

    async fn batch(&self, call: Request<EncodedBatchRequest>) -> Reply<Encoded> {
        let deadline = request::last_moment(call.metadata());
        let (caller, EncodedBatchRequest { operations }) = Caller::split(call);
        request::check_batch("operations", operations.len())?;
        let permit = self.engine.admit(operations.len()).map_err(ApiError::from)?;
        let operations: Vec<_> =
            operations.into_iter().map(|it| Operation::parse(it, &caller)).collect();
        let decide = self.engine.run_many(operations.len(), move |turn| {
            let (mut outcomes, mut rest) =
                (Vec::with_capacity(operations.len()), operations.into_iter());
            while let Some(operation) = rest.next() {
                outcomes
                    .push(operation.and_then(|it| Ok(it.decide(&caller, turn, rest.as_slice())?)));
            }
            (outcomes, permit)
        });
        let (outcomes, _) = decide.await.map_err(ApiError::from)?;
        // Protobuf messages that are laid end to end decode as one. So each result is encoded by itself, and a thousand
        // of them are never in memory together as structs.
        let mut out = Vec::new();
        for outcome in outcomes {
            use operation_result::Result::{Error, Place, Release};
            let result = match outcome {
                Ok(Outcome::Placed(it)) => {
                    self.answer(it, deadline).await.map(|it| Place(wire::placed(&it)))
                }
                Ok(Outcome::Released(it, revision)) => Ok(Release(wire::released(&it, revision))),
                Err(error) => Err(error),
            };
            let result = Some(result.unwrap_or_else(|error| Error(error.into())));
            let part = message!(current::BatchResponse {
                results: vec![message!(current::OperationResult { result })]
            });
            part.encode(&mut out).expect("a vector has room for any message");
        }
        Ok(Response::new(Encoded(out)))
    }

    async fn renew(&self, call: Request<current::RenewRequest>) -> Reply<current::RenewResponse> {
        let (caller, current::RenewRequest { job_ids: ids, .. }) = Caller::split(call);
        request::check_batch("job_ids", ids.len())?;
        // Renewals are never refused because of load, since that would end jobs that are already running.
        let renew = self.engine.run_urgently(ids.len(), move |turn| {
            let renew = |job_id: String| {
                let of_job = JobId::new(&job_id).and_then(|id| {
                    teams::check_job(&caller, turn.fleet, &id)?;
                    turn.fleet.renew(&id, turn.now)
                });
                let of_session = |refusal| {
                    if turn.books.resolve(&job_id, caller.team()).is_err() {
                        return Err(refusal);
                    }
                    turn.roster.renew(&job_id, turn.books, turn.now).unwrap_or(Err(refusal))
                };
                let result = match of_job.or_else(of_session) {
                    Ok(deadline) => renewal::Result::ExpireTime(wire::time(deadline)),
                    Err(refusal) => renewal::Result::Error(ApiError::from(refusal).into()),
                };
                message!(current::Renewal { job_id, result: Some(result) })
            };
            ids.into_iter().map(renew).collect()
        });
        Ok(Response::new(message!(current::RenewResponse {
            renewals: renew.await.map_err(ApiError::from)?
        })))
    }

    async fn answer_move(
        &self,
        call: Request<current::AnswerMoveRequest>,
    ) -> Reply<current::AnswerMoveResponse> {
        let (caller, current::AnswerMoveRequest { job_id, vm_id, confirm, move_id, .. }) =
            Caller::split(call);
        let move_id = (move_id != 0).then_some(move_id);
        // Like a renewal, this is never refused because of load: until it is answered, the caller runs the job twice.
        let answer = self.engine.run_urgently(1, move |turn| {
            let answer = if confirm { Fleet::confirm_move } else { Fleet::decline_move };
            let (id, vm) = (JobId::new(&job_id)?, vm_id.parse()?);
            teams::check_job(&caller, turn.fleet, &id)?;
            let job = answer(turn.fleet, &id, vm, move_id, turn.now)?;
            Ok::<_, ApiError>((job, turn.fleet.revision() as i64))
        });
        let (job, revision) = answer.await.map_err(ApiError::from)??;
        Ok(Response::new(message!(current::AnswerMoveResponse {
            job: Some(wire::job(&job)),
            revision
        })))
    }

    async fn grant_login(
        &self,
        call: Request<current::GrantLoginRequest>,
    ) -> Reply<current::GrantLoginResponse> {
        Ok(Response::new(self.grant(Caller::split(call)).await?))
    }

    type ExecStream = exec::Stream;

    async fn exec(&self, call: Request<Streaming<current::ExecRequest>>) -> Reply<exec::Stream> {
        Ok(Response::new(exec::start(self, Caller::split(call)).await?))
    }

    async fn list_private_paths(
        &self,
        _: Request<current::ListPrivatePathsRequest>,
    ) -> Reply<current::ListPrivatePathsResponse> {
        let paths = self.private_paths.lock().iter().map(|it| it.display().to_string()).collect();
        Ok(Response::new(message!(current::ListPrivatePathsResponse { paths })))
    }

    async fn get_job(
        &self,
        call: Request<current::GetJobRequest>,
    ) -> Reply<current::GetJobResponse> {
        let id = JobId::new(&call.get_ref().job_id).map_err(ApiError::from)?;
        let caller = Caller::of(&call);
        let find = self.call(move |turn| {
            let job = with_wait(turn, teams::job_for(&caller, turn.fleet, &id)?);
            Ok((doubts_of(turn, &job), turn.fleet.move_of(&job), job))
        });
        let ((doubts, moving, job), _) = find.await?;
        let r#move = moving.as_deref().map(wire::job_move);
        let job =
            message!(current::Job { doubts: wire::doubts(&doubts), r#move, ..wire::job(&job) });
        Ok(Response::new(message!(current::GetJobResponse { job: Some(job) })))
    }

    async fn list_jobs(
        &self,
        call: Request<current::ListJobsRequest>,
    ) -> Reply<current::ListJobsResponse> {
        let (caller, current::ListJobsRequest { page_size, page_token, pool, vm_id, labels, .. }) =
            Caller::split(call);
        let labels = request::label_filter(labels, caller.team())?;
        let filter: String =
            labels.iter().map(|(key, value)| format!(" {key}={value:?}")).collect();
        let page = Page::parse(page_size, &page_token, format!("jobs {pool} {vm_id}{filter}"))?;
        let vm = (!vm_id.is_empty())
            .then(|| vm_id.parse::<VmId>())
            .transpose()
            .map_err(ApiError::from)?;
        let most = if labels.is_empty() { page.to_fetch() } else { SEARCHED };
        let (pool, after, to_fetch) = (Name::from(pool), page.after, page.to_fetch());
        let list = self.call(move |turn| {
            teams::check_pool(&caller, turn.fleet, &pool)?;
            vm.map(|vm| teams::vm_for(&caller, turn.fleet, vm)).transpose()?;
            let jobs = turn.fleet.list_jobs(&pool, vm, after, most)?;
            let last_searched = jobs.get(SEARCHED - 1).map(|job| job.serial);
            let wanted = jobs.into_iter().filter(|job| job.spec.labels.matches(&labels));
            let shown =
                wanted.take(to_fetch).map(|job| (turn.fleet.move_of(&job), with_wait(turn, job)));
            Ok((shown.collect::<Vec<_>>(), last_searched))
        });
        let ((jobs, last_searched), revision) = list.await?;
        let (found, mut next_page_token) = page.fill(jobs.iter().map(|(moving, job)| {
            let r#move = moving.as_deref().map(wire::job_move);
            (job.serial, message!(current::Job { r#move, ..wire::job(job) }))
        }));
        if let Some(last) = last_searched.filter(|_| next_page_token.is_empty()) {
            next_page_token = page.token(last);
        }
        Ok(Response::new(message!(current::ListJobsResponse {
            jobs: found,
            next_page_token,
            revision
        })))
    }

    type WatchStream = watch::Stream;

    async fn watch(&self, call: Request<current::WatchRequest>) -> Reply<watch::Stream> {
        Ok(Response::new(watch::start(self, Caller::split(call)).await?))
    }
}
