//! The JSON that the dashboard's page of tasks polls. Like its other routes, these can change with the page.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Extension, Query, State};
use axum::routing::get;
use axum::{Json, Router};
use fleetfit_proto::current::server::task_service_server::TaskService;
use fleetfit_proto::{current, message, to_json};
use fleetfit_tasks::{LogCursor, Summary};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Site;
use super::dashboard::{Answer, failed, leader};
use crate::access::Caller;
use crate::api::{ApiError, task, task_counts};

pub(super) const LOG: &str = "/api/task-log";

/// One answer has at most this many submissions. The next constants likewise limit the tasks of one array, and the
/// bytes of each log stream.
const SUBMISSIONS: usize = 50;
const TASKS: i32 = 50;
const LOG_BYTES: usize = 64 << 10;

pub(super) fn routes() -> Router<Arc<Site>> {
    Router::new().route("/api/tasks", get(tasks)).route(LOG, get(log))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct View {
    /// A task or an array to show, besides the newest submissions. Empty for none.
    id: String,
    /// Show only an array's tasks in this state, such as `TASK_STATE_FAILED`.
    state: String,
    page_token: String,
    /// The attempt whose log to show, counted from one.
    attempt: usize,
}

async fn tasks(
    State(site): State<Arc<Site>>,
    Extension(caller): Extension<Caller>,
    Query(view): Query<View>,
) -> Answer {
    let api = leader(&site)?;
    let newest = api
        .tasks
        .newest(caller.team().clone(), SUBMISSIONS)
        .await
        .map_err(|it| failed(ApiError::from(it)))?;
    let mut answer = json!({"newest": Vec::from_iter(newest.iter().map(summary)), "chosen": null});
    if let Ok(id) = api.task_for(&caller, view.id.clone()).await
        && let Ok(chosen) = api.tasks.summary(&id, Duration::ZERO).await
    {
        let states = Vec::from_iter(current::TaskState::from_str_name(&view.state).map(i32::from));
        let request = message!(current::ListTasksRequest {
            task_id: view.id,
            states,
            page_size: TASKS,
            page_token: view.page_token
        });
        answer["page"] =
            to_json(api.list_tasks(caller.call(request)).await.map_err(failed)?.get_ref());
        answer["chosen"] = summary(&chosen);
    }
    Ok(Json(answer))
}

fn summary(summary: &Summary) -> Value {
    json!({
        "id": summary.id,
        "pool": summary.given.request.job.pool,
        "created_ms": summary.given.created.micros() / 1000,
        "counts": to_json(&task_counts(&summary.counts)),
        "task": summary.task.as_ref().map(|view| to_json(&task(view, false))),
        "obstacle": summary.obstacle,
    })
}

/// Returns the last `LOG_BYTES` of each log stream of one attempt.
async fn log(
    State(site): State<Arc<Site>>,
    Extension(caller): Extension<Caller>,
    Query(View { id, attempt, .. }): Query<View>,
) -> Answer {
    let (api, fail) =
        (leader(&site)?, |error: fleetfit_tasks::Error| failed(ApiError::from(error)));
    let id = api.task_for(&caller, id).await.map_err(failed)?;
    let view = api.tasks.summary(&id, Duration::ZERO).await.map_err(fail)?.task;
    let sizes = view.and_then(|it| Some(it.task.attempts.get(attempt.checked_sub(1)?)?.log_sizes));
    let offsets = sizes.unwrap_or_default().map(|size| size.saturating_sub(LOG_BYTES as u64));
    let (mut cursor, mut texts) =
        (message!(LogCursor { attempt, offsets }), [Vec::new(), Vec::new()]);
    while let Some(pieces) = api.tasks.read_log(&id, &mut cursor).await.map_err(fail)? {
        for (text, piece) in texts.iter_mut().zip(pieces) {
            text.extend(piece);
            text.drain(..text.len().saturating_sub(LOG_BYTES));
        }
    }
    let stream = |at: usize| json!({"text": String::from_utf8_lossy(&texts[at]), "is_whole": cursor.offsets[at] == texts[at].len() as u64});
    Ok(Json(json!({"stdout": stream(0), "stderr": stream(1)})))
}
