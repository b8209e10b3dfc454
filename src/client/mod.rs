//! What the client commands share: the connection, listings and watches.

mod follow;
mod load;

use std::time::Duration;

use fleetfit_proto::v1::fleet_service_client::FleetServiceClient;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::{MAX_BATCH, MAX_RESPONSE_BYTES, v1};
use tonic::Code;
use tonic::transport::{Channel, Endpoint};

use crate::exit::{Failure, root_cause};
pub(crate) use follow::Follower;
pub(crate) use load::LoadTarget;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The daemon's address
    #[arg(
        long,
        value_name = "URL",
        env = "FLEETFIT_ENDPOINT",
        default_value = "http://127.0.0.1:50051"
    )]
    endpoint: String,
}

#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) placement: PlacementServiceClient<Channel>,
    pub(crate) fleet: FleetServiceClient<Channel>,
}

impl Connection {
    pub(crate) async fn open(&self) -> Result<Client, Failure> {
        let url = if self.endpoint.contains("://") {
            self.endpoint.clone()
        } else {
            format!("http://{}", self.endpoint)
        };
        let endpoint = Endpoint::from_shared(url.clone()).map_err(|_| {
            Failure::invalid(format!(
                "--endpoint {url:?} is not a URL such as http://127.0.0.1:50051"
            ))
        })?;
        // Pings notice a daemon that has hung, even during a call that may rightly take minutes.
        let endpoint = endpoint
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(15))
            .keep_alive_timeout(Duration::from_secs(15));
        let channel = endpoint.connect().await.map_err(|cause| {
            let cause = root_cause(&cause);
            let remedy = "start one with `fleetfit serve`, or give its address with --endpoint";
            Failure::new(
                Code::Unavailable,
                format!("cannot reach a daemon at {url}: {cause}; {remedy}"),
            )
        })?;
        Ok(Client {
            placement: PlacementServiceClient::new(channel.clone())
                .max_decoding_message_size(MAX_RESPONSE_BYTES),
            fleet: FleetServiceClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES),
        })
    }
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
