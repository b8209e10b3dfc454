//! The JSON that the dashboard's page of costs polls. Like its other routes, this can change with the page.

use std::sync::Arc;

use axum::extract::{Extension, Query, State};
use axum::routing::get;
use axum::{Json, Router};
use fleetfit_proto::{current, message, to_json};
use serde::Deserialize;

use super::Site;
use super::dashboard::{Answer, failed, leader};
use crate::access::Caller;

pub(super) fn routes() -> Router<Arc<Site>> {
    Router::new().route("/api/costs", get(costs))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct View {
    by: String,
    /// The start of the range, in seconds since 1970. `until` is its end.
    since: Option<i64>,
    until: Option<i64>,
    spread_idle: bool,
}

async fn costs(
    State(site): State<Arc<Site>>,
    Extension(caller): Extension<Caller>,
    Query(view): Query<View>,
) -> Answer {
    let [since, until] = [view.since, view.until]
        .map(|it| it.map(|seconds| prost_types::Timestamp { seconds, nanos: 0 }));
    let request = message!(current::GetCostsRequest {
        by: view.by,
        since,
        until,
        spread_idle: view.spread_idle,
        daily: true
    });
    Ok(Json(to_json(&leader(&site)?.costs(&caller, request).await.map_err(failed)?)))
}
