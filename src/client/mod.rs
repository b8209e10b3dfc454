//! What the client commands share: the connection, listings and watches.

mod connection;
mod follow;
mod load;
pub(crate) mod trouble;

use fleetfit_proto::full::fleet_service_client::FleetServiceClient;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::{MAX_BATCH, full, v1};
use tonic::Code;

use crate::exit::Failure;
pub(crate) use connection::Connection;
use connection::Transport;
pub(crate) use follow::Follower;
pub(crate) use load::LoadTarget;

#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) placement: PlacementServiceClient<Transport>,
    /// The same service, for the fields that only it can send.
    pub(crate) full: full::placement_service_client::PlacementServiceClient<Transport>,
    pub(crate) fleet: FleetServiceClient<Transport>,
}

impl Client {
    pub(crate) async fn status(&mut self) -> Result<v1::GetFleetResponse, Failure> {
        Ok(self.fleet.get_fleet(v1::GetFleetRequest {}).await?.into_inner())
    }

    pub(crate) async fn pool(&mut self, name: &str) -> Result<v1::PoolStatus, Failure> {
        let pools = self.status().await?.pools;
        let names: Vec<_> = pools.iter().map(|pool| pool.name.as_str()).collect();
        Ok(pools[select_pool(&names, name)?].clone())
    }

    /// Every page, as one with the first page's revision.
    pub(crate) async fn jobs(
        &mut self,
        pool: &str,
        vm_id: &str,
    ) -> Result<v1::ListJobsResponse, Failure> {
        let (pool, vm_id, page_size) = (pool.into(), vm_id.into(), MAX_BATCH as i32);
        let mut request = v1::ListJobsRequest { pool, vm_id, page_size, page_token: String::new() };
        let mut all = self.placement.list_jobs(request.clone()).await?.into_inner();
        while !all.next_page_token.is_empty() {
            request.page_token = all.next_page_token;
            let page = self.placement.list_jobs(request.clone()).await?.into_inner();
            all.jobs.extend(page.jobs);
            all.next_page_token = page.next_page_token;
        }
        Ok(all)
    }

    /// Every page, as one with the first page's revision.
    pub(crate) async fn vms(&mut self, pool: &str) -> Result<v1::ListVmsResponse, Failure> {
        let mut request = v1::ListVmsRequest {
            pool: pool.into(),
            page_size: MAX_BATCH as i32,
            page_token: String::new(),
        };
        let mut all = self.fleet.list_vms(request.clone()).await?.into_inner();
        while !all.next_page_token.is_empty() {
            request.page_token = all.next_page_token;
            let page = self.fleet.list_vms(request.clone()).await?.into_inner();
            all.vms.extend(page.vms);
            all.next_page_token = page.next_page_token;
        }
        Ok(all)
    }
}

/// An empty name selects the only pool, or else the one called `default`, as it does in Place.
pub(crate) fn select_pool(names: &[&str], name: &str) -> Result<usize, Failure> {
    let wanted = match (name, names) {
        ("", [only]) => only,
        ("", _) => "default",
        _ => name,
    };
    names.iter().position(|name| *name == wanted).ok_or_else(|| {
        let known = names.join(", ");
        Failure::new(
            Code::NotFound,
            format!("there is no pool {wanted:?}; give --pool one of {known}"),
        )
    })
}
