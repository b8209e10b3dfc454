//! `ServerService`: the calls that matchmakers make.

use std::time::Duration;

use fleetfit_core::{Name, limits};
use fleetfit_proto::current::server::server_service_server::ServerService;
use fleetfit_proto::{current, message};
use fleetfit_servers::ClaimRequest;
use tokio::time::Instant;
use tonic::{Request, Response};

use super::{Api, ApiError, Reply, request, wire};
use crate::access::Caller;

const LISTED_SERVERS: usize = 10_000;

#[tonic::async_trait]
impl ServerService for Api {
    async fn claim(&self, call: Request<current::ClaimRequest>) -> Reply<current::ClaimResponse> {
        // A wait ends before the caller's deadline, so that the caller learns for sure whether it has a session.
        let time_left = request::last_moment(call.metadata()).map(|last| last - Instant::now());
        let (caller, given) = Caller::split(call);
        let wait = request::duration("wait", given.wait)?.unwrap_or(Duration::ZERO);
        let claim = message!(ClaimRequest {
            server: given.server.into(),
            pools: given.pools.into_iter().map(Name::from).collect(),
            payload: given.payload,
            team: caller.team().clone(),
            request_id: given.request_id.into(),
            max_session: request::duration("max_session", given.max_session)?,
            lease: request::duration("lease", given.lease)?,
            wait: wait.min(time_left.unwrap_or(limits::DURATION)),
        });
        let claimed = match wait.is_zero() {
            true => Some(self.servers.claim(claim).await),
            false => self.closing.run_until_cancelled(self.servers.claim(claim)).await,
        };
        let claimed = claimed
            .ok_or_else(|| ApiError::closing("repeat the claim with the same request_id"))?;
        Ok(Response::new(wire::session(claimed.map_err(ApiError::from)?)))
    }

    async fn cancel_claim(
        &self,
        call: Request<current::CancelClaimRequest>,
    ) -> Reply<current::CancelClaimResponse> {
        let found = self
            .servers
            .cancel_claim(Caller::of(&call).team().clone(), call.into_inner().request_id.into())
            .await;
        Ok(Response::new(message!(current::CancelClaimResponse {
            found: found.map_err(ApiError::from)?
        })))
    }

    async fn list_servers(
        &self,
        call: Request<current::ListServersRequest>,
    ) -> Reply<current::ListServersResponse> {
        let listed = self
            .servers
            .list(
                (Caller::of(&call).team().clone(), call.into_inner().server.into()),
                LISTED_SERVERS,
            )
            .await;
        let (statuses, servers) = listed.map_err(ApiError::from)?;
        Ok(Response::new(message!(current::ListServersResponse {
            statuses: statuses.into_iter().map(wire::server_status).collect(),
            servers: servers.into_iter().map(wire::server).collect(),
        })))
    }
}
