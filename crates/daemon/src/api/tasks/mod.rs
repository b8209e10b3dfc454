//! `TaskService`: the calls that submit and manage tasks.

mod streams;
mod submit;

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Job;
use fleetfit_proto::current::server::task_service_server::TaskService;
use fleetfit_proto::{current, message};
use fleetfit_tasks::{Filter, State};
use tokio::time::{Instant, sleep};
use tonic::{Request, Response, Streaming};

use super::page::Page;
use super::{Api, ApiError, Reply, request, wire};
use crate::access::Caller;
use streams::Stream;

/// How long a Release of a task's job waits for the job to end. That allows for a command that ignores SIGTERM, which
/// is killed ten seconds later.
const RELEASE_PATIENCE: Duration = Duration::from_secs(15);
const RELEASE_POLL: Duration = Duration::from_millis(100);

#[tonic::async_trait]
impl TaskService for Api {
    async fn submit_task(
        &self,
        call: Request<Streaming<current::SubmitTaskRequest>>,
    ) -> Reply<current::SubmitTaskResponse> {
        Ok(Response::new(submit::take(self, Caller::split(call)).await?))
    }

    async fn list_tasks(
        &self,
        call: Request<current::ListTasksRequest>,
    ) -> Reply<current::ListTasksResponse> {
        let (tasks, next_page_token) = self.page_of_tasks(Caller::split(call), false).await?;
        Ok(Response::new(message!(current::ListTasksResponse { tasks, next_page_token })))
    }

    async fn describe_task(
        &self,
        call: Request<current::DescribeTaskRequest>,
    ) -> Reply<current::DescribeTaskResponse> {
        let (caller, request) = Caller::split(call);
        let list = request.list.unwrap_or_default();
        let id = self.task_for(&caller, list.task_id.clone()).await?;
        let given = self.tasks.summary(&id, Duration::ZERO).await.map_err(ApiError::from)?.given;
        let spec = list.page_token.is_empty().then(|| wire::task_spec(&given));
        let (tasks, next_page_token) = self.page_of_tasks((caller, list), true).await?;
        Ok(Response::new(message!(current::DescribeTaskResponse { tasks, next_page_token, spec })))
    }

    type WaitTaskStream = Stream<current::WaitTaskResponse>;

    async fn wait_task(
        &self,
        call: Request<current::WaitTaskRequest>,
    ) -> Reply<Self::WaitTaskStream> {
        let (caller, request) = Caller::split(call);
        Ok(Response::new(
            streams::wait(self, self.task_for(&caller, request.task_id).await?).await?,
        ))
    }

    type ReadLogStream = Stream<current::ReadLogResponse>;

    async fn read_log(&self, call: Request<current::ReadLogRequest>) -> Reply<Self::ReadLogStream> {
        let (caller, mut request) = Caller::split(call);
        request.task_id = self.task_for(&caller, request.task_id).await?;
        Ok(Response::new(streams::log(self, request).await?))
    }

    type FetchOutputsStream = Stream<current::FetchOutputsResponse>;

    async fn fetch_outputs(
        &self,
        call: Request<current::FetchOutputsRequest>,
    ) -> Reply<Self::FetchOutputsStream> {
        let (caller, mut request) = Caller::split(call);
        request.task_id = self.task_for(&caller, request.task_id).await?;
        Ok(Response::new(streams::outputs(self, request).await?))
    }

    async fn cancel_task(
        &self,
        call: Request<current::CancelTaskRequest>,
    ) -> Reply<current::CancelTaskResponse> {
        let (caller, request) = Caller::split(call);
        let (id, team) =
            self.tasks.resolve(&request.task_id, caller.team()).await.map_err(ApiError::from)?;
        let task_count = self.tasks.cancel(&id).await.map_err(ApiError::from)? as i64;
        (task_count > 0).then(|| caller.note("cancelled a task", &request.task_id, &team));
        Ok(Response::new(message!(current::CancelTaskResponse { task_count })))
    }

    async fn rerun_task(
        &self,
        call: Request<current::RerunTaskRequest>,
    ) -> Reply<current::RerunTaskResponse> {
        let (caller, current::RerunTaskRequest { task_id, all, .. }) = Caller::split(call);
        let task_id = self.task_for(&caller, task_id).await?;
        let task_count = self.tasks.rerun(&task_id, all).await.map_err(ApiError::from)? as i64;
        Ok(Response::new(message!(current::RerunTaskResponse { task_count })))
    }

    async fn forget_task(
        &self,
        call: Request<current::ForgetTaskRequest>,
    ) -> Reply<current::ForgetTaskResponse> {
        let (caller, request) = Caller::split(call);
        let (id, team) =
            self.tasks.resolve(&request.task_id, caller.team()).await.map_err(ApiError::from)?;
        let task_count = self.tasks.forget(&id).await.map_err(ApiError::from)? as i64;
        caller.note("forgot a task", &request.task_id, &team);
        Ok(Response::new(message!(current::ForgetTaskResponse { task_count })))
    }
}

impl Api {
    async fn page_of_tasks(
        &self,
        (caller, request): (Caller, current::ListTasksRequest),
        is_detailed: bool,
    ) -> Result<(Vec<current::Task>, String), ApiError> {
        let mut filter = Filter::default();
        filter.labels = request::label_filter(request.labels, caller.team())?;
        if !request.task_id.is_empty() {
            filter.id = self.task_for(&caller, request.task_id).await?;
        }
        let is_wanted = |state: &State| request.states.contains(&wire::task_state(*state).into());
        filter.states = State::ALL.into_iter().filter(is_wanted).collect();
        if let Some(unknown) =
            request.states.iter().find(|it| !(1..=State::ALL.len() as i32).contains(it))
        {
            return Err(ApiError::invalid(format!(
                "states has {unknown}, which is no state of a task"
            )));
        }
        let listing = format!("tasks {:?} {:?} {:?}", filter.id, filter.states, filter.labels);
        let page = Page::parse(request.page_size, &request.page_token, listing)?;
        let found = self.tasks.list(filter, page.after, page.to_fetch()).await?;
        let (tasks, token) =
            page.fill(found.tasks.iter().map(|view| (view.place, wire::task(view, is_detailed))));
        let rest = found.more_after.filter(|_| token.is_empty());
        Ok((tasks, rest.map_or(token, |place| page.token(place))))
    }

    /// Waits a while for the job of a cancelled task to end. Returns the job, whether or not it has ended.
    pub(super) async fn await_cancelled(
        &self,
        job: Arc<Job>,
        deadline: Option<Instant>,
    ) -> Result<(Arc<Job>, i64), ApiError> {
        let last = deadline.into_iter().fold(Instant::now() + RELEASE_PATIENCE, Instant::min);
        loop {
            let id = job.spec.id.clone();
            let (now, revision) = self.call(move |turn| Ok(turn.fleet.job(&id).ok())).await?;
            match now.filter(|now| now.serial == job.serial && !now.state.is_live()) {
                Some(ended) => return Ok((ended, revision)),
                None if Instant::now() + RELEASE_POLL >= last || self.closing.is_cancelled() => {
                    return Ok((job, revision));
                }
                None => sleep(RELEASE_POLL).await,
            }
        }
    }
}
