//! The HTTP side: health, metrics and the dashboard. Nothing here changes the fleet.

mod costs;
mod dashboard;
mod tasks;
mod timeline;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Extension, State};
use axum::http::header::{self, HeaderValue};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Request, Response, StatusCode};
use axum::response::IntoResponse;
use axum::routing::get;
use hyper::body::Incoming;
use tonic::body::Body;
use tower::ServiceExt;

use crate::Metrics;
use crate::access::Caller;
use crate::api::{Api, ApiError};
use crate::config::Role;
pub(crate) use timeline::Timeline;

/// The only routes that need no credential. Every other, known or not, needs the role `read`, or
/// `place` for a task's log.
const OPEN: [&str; 2] = ["/healthz", "/readyz"];

/// How long a scrape waits for the fleet's figures. Reading them waits for a commit, so a scrape leaves them out rather
/// than hang with the store.
const READING_TIMEOUT: Duration = Duration::from_secs(1);

const HEADERS: [(header::HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(crate) struct Web {
    router: Router,
    on_loopback: bool,
}

/// The data that the pages show.
pub(crate) struct Site {
    pub(crate) standing: Box<dyn Fn() -> Standing + Send + Sync>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) timeline: Arc<Timeline>,
}

/// What the daemon is doing at one moment.
pub(crate) struct Standing {
    /// The API. `None` unless this daemon leads.
    pub(crate) api: Option<Arc<Api>>,
    /// The leader's URL. `None` unless this daemon is a standby.
    pub(crate) leader: Option<String>,
    /// What is wrong with the store. `None` if nothing is.
    pub(crate) trouble: Option<String>,
    pub(crate) closing: bool,
}

impl Web {
    pub(crate) fn new(site: Site, address: SocketAddr) -> Self {
        let router = dashboard::routes()
            .merge(tasks::routes())
            .merge(costs::routes())
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics));
        Self {
            router: router.with_state(Arc::new(site)),
            on_loopback: address.ip().to_canonical().is_loopback(),
        }
    }

    pub(crate) async fn respond(
        &self,
        request: Request<Incoming>,
        authorize: impl FnOnce(Role, &HeaderMap) -> Result<Caller, ApiError>,
    ) -> Response<Body> {
        let path = request.uri().path();
        let role = if path == tasks::LOG { Role::Place } else { Role::Read };
        let is_open = OPEN.contains(&path);
        let answer = async |mut request: Request<Incoming>| {
            match (!is_open).then(|| authorize(role, request.headers())) {
                Some(Err(refusal)) => return refuse(refusal),
                Some(Ok(caller)) => _ = request.extensions_mut().insert(caller),
                None => {}
            }
            let Ok(response) = self.router.clone().oneshot(request).await;
            response
        };
        self.respond_with(request, answer).await
    }

    /// Runs a handler that checks credentials itself. This adds what every route on this port gets: the check of the
    /// `Host` header, and the security headers.
    pub(crate) async fn respond_with<F: Future<Output = axum::response::Response>>(
        &self,
        request: Request<Incoming>,
        answer: impl FnOnce(Request<Incoming>) -> F,
    ) -> Response<Body> {
        // Guard against DNS rebinding: a web page can point its own name at 127.0.0.1, and then read this server as its
        // own.
        let mut response = if self.on_loopback && !names_loopback(&request) {
            let rule = "on loopback, the Host must be localhost or a loopback address\n";
            (StatusCode::FORBIDDEN, rule).into_response()
        } else {
            answer(request).await
        };
        response
            .headers_mut()
            .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response.map(Body::new)
    }
}

/// The answer to a caller whose credential is missing, wrong or of too low a role.
pub(crate) fn refuse(refusal: ApiError) -> axum::response::Response {
    let (refusal, challenge) = (
        tonic::Status::from(refusal),
        r#"Basic realm="fleetfit: any user name, and a token as the password""#,
    );
    let message = format!("{}\n", refusal.message());
    match refusal.code() {
        // Send no challenge here, or the browser would forget the token with which it shows the rest of the page.
        tonic::Code::PermissionDenied => (StatusCode::FORBIDDEN, message).into_response(),
        _ => (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, challenge)], message)
            .into_response(),
    }
}

fn names_loopback<B>(request: &Request<B>) -> bool {
    let header = || Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok();
    request.uri().authority().cloned().or_else(header).is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    })
}

/// The readiness check. It needs no credential, so it only says that something is wrong, and the log says what.
async fn ready(State(site): State<Arc<Site>>) -> (StatusCode, &'static str) {
    match (site.standing)() {
        Standing { trouble: Some(_), .. } => (
            StatusCode::SERVICE_UNAVAILABLE,
            "not serving: the store is in trouble, and the log says how\n",
        ),
        Standing { api: Some(_), closing: false, .. } => (StatusCode::OK, "leading\n"),
        Standing { leader: Some(_), closing: false, .. } => (StatusCode::OK, "standing by\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not serving\n"),
    }
}

/// The Prometheus scrape. A team gets only the figures of its own work.
async fn metrics(
    State(site): State<Arc<Site>>,
    Extension(caller): Extension<Caller>,
) -> impl IntoResponse {
    let api = (site.standing)().api.filter(|api| api.engine.commit_age() < READING_TIMEOUT);
    let text = match caller.has_team() {
        true => {
            crate::metrics::of_team(in_time(async { api?.fleet_status(&caller).await.ok() }).await)
        }
        false => site.metrics.render(in_time(async { api?.readings().await.ok() }).await),
    };
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)
}

async fn in_time<T>(reading: impl Future<Output = Option<T>>) -> Option<T> {
    tokio::time::timeout(READING_TIMEOUT, reading).await.ok().flatten()
}
