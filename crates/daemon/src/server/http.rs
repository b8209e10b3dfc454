//! The entry point of HTTP requests. It gives the `web` module the check of credentials, and the daemon's current
//! state.

use std::net::SocketAddr;
use std::sync::Arc;

use hyper::Response;
use tonic::body::Body;

use super::connections::{Call, Handler};
use super::{Duty, Shared};
use crate::web::{Site, Standing, Web};

pub(super) struct Http {
    shared: Arc<Shared>,
    web: Web,
}

impl Http {
    pub(super) fn new(shared: Arc<Shared>, address: SocketAddr) -> Self {
        let (metrics, timeline, own) =
            (shared.metrics.clone(), shared.timeline.clone(), shared.clone());
        let site = Site { standing: Box::new(move || standing(&own)), metrics, timeline };
        Self { shared, web: Web::new(site, address) }
    }
}

fn standing(shared: &Shared) -> Standing {
    let (api, leader) = match shared.duty.with(|duty| duty.clone()) {
        Some(Duty::Lead(api)) => (Some(api), None),
        Some(Duty::Follow(leader)) => (None, Some(leader.url.clone())),
        None => (None, None),
    };
    Standing { api, leader, trouble: shared.trouble(), closing: shared.closing.is_cancelled() }
}

impl Handler for Http {
    const KEEPS_SPARES: bool = false;

    async fn handle(self: Arc<Self>, Call { request, peer }: Call) -> Response<Body> {
        if fleetfit_tes::is_tes_path(request.uri().path()) {
            let answer = async |request| super::tes::respond(&self.shared, request, &peer).await;
            return self.web.respond_with(request, answer).await;
        }
        let authorize = |role, headers: &_| peer.authorize(&self.shared.access, role, headers);
        self.web.respond(request, authorize).await
    }

    fn if_crowded(&self, _path: &str) -> Option<fn() -> Response<Body>> {
        None
    }
}
