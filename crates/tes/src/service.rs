//! Answers the calls of the TES API.

use std::time::Duration;

use bytes::Bytes;
use fleetfit_config::{Config, ConfigError};
use fleetfit_core::{Labels, Name, Quoted, Reason};
use fleetfit_storage::Storages;
use fleetfit_tasks::{ErrorKind, Filter, Request, State, TaskView, Tasks};
use http::StatusCode;
use serde_json::{Value, json};

use crate::call::{Kind, Search};
use crate::document::{Kept, to_json};
use crate::error::Result;
use crate::view::{render, state_of};
use crate::{Call, Error, demand, workspace};

pub const MAX_BODY_BYTES: usize = 4 << 20;
/// A page of a listing ends early once it has about this many bytes, or has taken `PAGE_TIME`.
const PAGE_BYTES: usize = 8 << 20;
const PAGE_TIME: Duration = Duration::from_secs(5);
/// How many tasks a listing takes from the engine at once.
const BATCH: usize = 256;

#[derive(Clone)]
pub struct Tes {
    storage: Storages,
    optional_outputs: bool,
}

impl Tes {
    /// Creates the service. `None` if the settings have no `[tes]`.
    pub fn new(config: &Config) -> Result<Option<Self>, ConfigError> {
        let Some(settings) = &config.tes else { return Ok(None) };
        Ok(Some(Self {
            storage: Storages::open(config)?,
            optional_outputs: settings.optional_outputs,
        }))
    }

    /// The folders and buckets that TES tasks may use.
    pub fn storage(&self) -> &Storages {
        &self.storage
    }

    /// Answers a call that needs no tasks, and so no leader. `None` for any other call. `origin` is the URL at which
    /// the caller reached this daemon.
    pub fn answer_alone(&self, call: &Call, team: &Name, origin: &str) -> Option<Value> {
        matches!(call.0, Kind::ServiceInfo).then(|| {
            json!({
                "id": "fleetfit",
                "name": "fleetfit",
                "type": {"group": "org.ga4gh", "artifact": "tes", "version": "1.1.0"},
                "description": "Packs tasks onto rented VMs, so that the bill stays small",
                // The spec requires an organization, and the daemon does not know who runs it.
                "organization": {"name": "fleetfit", "url": origin},
                "version": env!("CARGO_PKG_VERSION"),
                "storage": self.storage.of(team).prefixes(),
                "tesResources_backend_parameters": demand::PARAMETERS,
            })
        })
    }

    /// Answers a call about tasks. A caller with a team sees only that team's tasks. If the call cancels a task,
    /// `cancelled` is called with the task's id and team.
    pub async fn answer(
        &self,
        (call, body): (Call, Bytes),
        team: &Name,
        tasks: &Tasks,
        cancelled: impl FnOnce(&str, &Name),
    ) -> Result<Value> {
        match call.0 {
            Kind::ServiceInfo => unreachable!("that is answered alone"),
            Kind::Create => self.create(body, team, tasks).await,
            Kind::List(search) => list(&search, team, tasks).await,
            Kind::Get(id, view) => {
                let task = find(&id, team, tasks).await?;
                Ok(render(
                    tasks,
                    &task,
                    task.given.request.workspace.as_ref().expect("it has one"),
                    view,
                )
                .await)
            }
            Kind::Cancel(id) => {
                let TaskView { id, given, .. } = find(&id, team, tasks).await?;
                if tasks.cancel(&given.exact(&id)).await? > 0 {
                    cancelled(&id, given.request.job.team());
                }
                Ok(json!({}))
            }
        }
    }

    async fn create(&self, body: Bytes, team: &Name, tasks: &Tasks) -> Result<Value> {
        let storage = self.storage.of(team).clone();
        let read = tokio::task::spawn_blocking(move || {
            let mut kept = Kept::parse(&body)?;
            let (parts, parameters) = (
                workspace::read(&mut kept.document, &storage)?,
                demand::take_parameters(&mut kept)?,
            );
            Ok::<_, Error>((kept, parts, parameters))
        });
        let (kept, (steps, mut workspace), parameters) =
            read.await.map_err(|it| Error::new(StatusCode::INTERNAL_SERVER_ERROR, it))??;
        let pool =
            tasks.pool(team.clone(), parameters.pool.clone()).await.map_err(|error| match error
                .kind
            {
                ErrorKind::Placement(Reason::UnknownPool) => {
                    Error::in_field("resources.backend_parameters.pool", error)
                }
                _ => error.into(),
            })?;
        let mut request =
            Request::new(demand::job(&kept, &parameters, &pool)?.with_team(team), steps);
        (workspace.document, workspace.optional_outputs) =
            (to_json(&kept).to_string(), self.optional_outputs);
        (request.workspace, request.exact_size) = (Some(workspace.into()), parameters.exact_size);
        Ok(
            json!({"id": tasks.submit(request, Vec::new(), futures_util::stream::empty()).await?.id}),
        )
    }
}

/// Finds a task that was created through TES. Other tasks cannot be seen or cancelled through this API.
async fn find(id: &str, team: &Name, tasks: &Tasks) -> Result<TaskView> {
    let task = tasks.summary(&tasks.resolve(id, team).await?.0, Duration::ZERO).await?.task;
    let none = || {
        Error::new(
            StatusCode::NOT_FOUND,
            format!("{} is no task that was created through TES", Quoted(id)),
        )
    };
    task.filter(|it| it.given.request.workspace.is_some()).ok_or_else(none)
}

/// Lists one page of tasks. The oldest come first, so that tasks which arrive meanwhile do not shift the pages.
async fn list(search: &Search, team: &Name, tasks: &Tasks) -> Result<Value> {
    let (mut filter, began) = (Filter::default(), tokio::time::Instant::now());
    filter.labels = Labels::from_iter([demand::LABEL]).of_team(team);
    filter.states = Vec::from_iter(search.state.as_deref().map(|state| match state {
        "QUEUED" => State::Queued,
        "INITIALIZING" => State::Starting,
        "RUNNING" => State::Running,
        "COMPLETE" => State::Succeeded,
        "CANCELED" => State::Cancelled,
        _ => State::Failed,
    }));
    let (mut page, mut bytes, mut after) = (Vec::new(), 0, Some(search.after));
    'search: while let Some(place) =
        after.filter(|it| *it == search.after || began.elapsed() < PAGE_TIME)
    {
        let batch = tasks.list(filter.clone(), place, BATCH).await?;
        for task in &batch.tasks {
            let is_wanted = search.state.as_ref().is_none_or(|it| it == state_of(&task.task));
            if let Some(workspace) = task
                .given
                .request
                .workspace
                .as_ref()
                .filter(|it| is_wanted && search.accepts(&it.document))
            {
                // A full page ends only when a further match is found, so the last page never has a token.
                if page.len() == search.page_size
                    || !page.is_empty() && (bytes > PAGE_BYTES || began.elapsed() > PAGE_TIME)
                {
                    break 'search;
                }
                page.push(render(tasks, task, workspace, search.view).await);
                bytes += page.last().map_or(0, |it| it.to_string().len());
            }
            after = Some(task.place);
        }
        after = batch.more_after;
    }
    Ok(to_json(&json!({"tasks": page, "next_page_token": after.map(|it| it.to_string())})))
}
