//! The dashboard's files, and the JSON that it polls. These routes are only for that page, and can change with it.
//! Programs should use gRPC.

use std::sync::Arc;

use axum::extract::{Extension, Query, State};
use axum::http::{StatusCode, header};
use axum::routing::get;
use axum::{Json, Router};
use fleetfit_proto::current::server::fleet_service_server::FleetService;
use fleetfit_proto::current::server::placement_service_server::PlacementService;
use fleetfit_proto::message;
use fleetfit_proto::{current, to_json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Site, Standing};
use crate::access::Caller;
use crate::api::Api;

const FILES: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/dashboard.css", "text/css", include_str!("assets/dashboard.css")),
    ("/tasks", "text/html; charset=utf-8", include_str!("assets/tasks.html")),
    ("/tasks.js", "text/javascript", include_str!("assets/tasks.js")),
    ("/costs", "text/html; charset=utf-8", include_str!("assets/costs.html")),
    ("/costs.js", "text/javascript", include_str!("assets/costs.js")),
    ("/page.js", "text/javascript", include_str!("assets/page.js")),
    ("/dashboard.js", "text/javascript", include_str!("assets/dashboard.js")),
];

/// However large the fleet, one answer has at most this many VMs. The next constants likewise limit the jobs on each
/// VM, the events, and the queued jobs.
const VMS: i32 = 60;
const JOBS: i32 = 48;
const EVENTS: usize = 40;
const QUEUED: usize = 25;

pub(super) fn routes() -> Router<Arc<Site>> {
    let files = FILES.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    files.route("/api/overview", get(overview)).route("/api/search", get(search))
}

pub(super) type Answer = Result<Json<Value>, (StatusCode, String)>;

#[derive(Default, Deserialize)]
#[serde(default)]
struct View {
    /// The pool to show. An unknown name gives the first pool.
    pool: String,
    page_token: String,
}

async fn overview(
    State(site): State<Arc<Site>>,
    Extension(caller): Extension<Caller>,
    Query(view): Query<View>,
) -> Answer {
    let api = leader(&site)?;
    let fleet = api.fleet_status(&caller).await.map_err(failed)?;
    let pool = fleet.pools.iter().find(|pool| pool.name == view.pool).or(fleet.pools.first());
    let pool = pool.map(|pool| pool.name.clone()).unwrap_or_default();
    let request = message!(current::ListVmsRequest {
        pool: pool.clone(),
        page_size: VMS,
        page_token: view.page_token
    });
    let page = api.list_vms(caller.call(request)).await.map_err(failed)?.into_inner();
    let vms =
        futures_util::future::join_all(page.vms.iter().map(|vm| with_jobs(&api, &caller, vm)))
            .await;
    let queue = api.queued_jobs(&caller, &pool, QUEUED).await.map_err(failed)?;
    Ok(Json(json!({
        "fleet": to_json(&fleet),
        "timeline": if caller.has_team() { Vec::new() } else { site.timeline.of(&pool) },
        "queue": Vec::from_iter(queue.iter().map(to_json)),
        "events": api.recent_events(&caller, &pool, EVENTS).iter().map(to_json).collect::<Vec<_>>(),
        "pool": pool,
        "vms": vms,
        "next_page_token": page.next_page_token,
    })))
}

#[derive(Deserialize)]
struct Search {
    id: String,
}

/// Finds a job or a VM by its whole id. A job's VM comes with it.
async fn search(
    State(site): State<Arc<Site>>,
    Extension(caller): Extension<Caller>,
    Query(Search { id }): Query<Search>,
) -> Answer {
    let api = leader(&site)?;
    let job = found(
        api.get_job(caller.call(message!(current::GetJobRequest { job_id: id.clone() }))).await,
    )?
    .and_then(|reply| reply.job);
    let vm_id = job.as_ref().map_or(id, |job| job.vm_id.clone());
    let vm = match found(api.get_vm(caller.call(message!(current::GetVmRequest { vm_id }))).await)?
        .and_then(|reply| reply.vm)
    {
        Some(vm) => with_jobs(&api, &caller, &vm).await,
        None => Value::Null,
    };
    Ok(Json(json!({"job": job.as_ref().map(to_json), "vm": vm})))
}

async fn with_jobs(api: &Api, caller: &Caller, vm: &current::Vm) -> Value {
    let request = message!(current::ListJobsRequest { vm_id: vm.vm_id.clone(), page_size: JOBS });
    // Skip a VM with no jobs. It may be a duplicate instance, which has the id of a live VM but none of its jobs.
    let jobs = match vm.job_count {
        0 => Vec::new(),
        _ => api
            .list_jobs(caller.call(request))
            .await
            .map(|page| page.into_inner().jobs)
            .unwrap_or_default(),
    };
    let mut json = to_json(vm);
    json["jobs"] = jobs
        .iter()
        .map(|job| json!({"job_id": job.job_id, "resources": job.resources, "labels": job.labels}))
        .collect();
    json
}

pub(super) fn leader(site: &Site) -> Result<Arc<Api>, (StatusCode, String)> {
    let message = match (site.standing)() {
        Standing { trouble: Some(trouble), .. } => trouble,
        Standing { api: Some(api), .. } => return Ok(api),
        Standing { leader: Some(url), .. } => {
            format!("this replica is a standby; the leader serves gRPC at {url}")
        }
        _ => "the daemon is not serving just now".into(),
    };
    Err((StatusCode::SERVICE_UNAVAILABLE, message))
}

fn found<T>(
    reply: Result<tonic::Response<T>, tonic::Status>,
) -> Result<Option<T>, (StatusCode, String)> {
    match reply {
        Err(status) if status.code() == tonic::Code::Unavailable => Err(failed(status)),
        reply => Ok(reply.ok().map(tonic::Response::into_inner)),
    }
}

pub(super) fn failed(error: impl Into<tonic::Status>) -> (StatusCode, String) {
    let status = error.into();
    let unavailable = status.code() == tonic::Code::Unavailable;
    (
        if unavailable { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::BAD_REQUEST },
        status.message().into(),
    )
}
