//! The whole API on one connection, with the message types that gain fields as the API does.

use fleetfit_proto::current::fleet_service_client::FleetServiceClient;
use fleetfit_proto::current::placement_service_client::PlacementServiceClient;
use fleetfit_proto::current::server_service_client::ServerServiceClient;
use fleetfit_proto::current::task_service_client::TaskServiceClient;
use fleetfit_proto::{MAX_BATCH, MAX_RESPONSE_BYTES, current, message};

use crate::{Connection, Error, Transport};

/// Clients for every service of the API, on one connection. Make it from a [`Connection`] with `into`.
///
/// Unlike a `Connection`, it uses the messages of [`current`], which alone have the newer fields and calls. Clones
/// share the connection, and nothing here retries.
#[derive(Clone)]
#[non_exhaustive]
pub struct Api {
    pub placement: PlacementServiceClient<Transport>,
    pub fleet: FleetServiceClient<Transport>,
    pub tasks: TaskServiceClient<Transport>,
    pub servers: ServerServiceClient<Transport>,
    /// The underlying channel, from which to make any other generated client.
    pub transport: Transport,
}

impl From<Connection> for Api {
    fn from(Connection { transport, .. }: Connection) -> Self {
        Self {
            placement: PlacementServiceClient::new(transport.clone())
                .max_decoding_message_size(MAX_RESPONSE_BYTES),
            fleet: FleetServiceClient::new(transport.clone())
                .max_decoding_message_size(MAX_RESPONSE_BYTES),
            tasks: TaskServiceClient::new(transport.clone())
                .max_decoding_message_size(MAX_RESPONSE_BYTES),
            servers: ServerServiceClient::new(transport.clone())
                .max_decoding_message_size(MAX_RESPONSE_BYTES),
            transport,
        }
    }
}

impl Api {
    pub async fn status(&mut self) -> Result<current::GetFleetResponse, Error> {
        Ok(self.fleet.get_fleet(current::GetFleetRequest::default()).await?.into_inner())
    }

    /// Lists jobs, joining all pages into one reply that has the first page's revision.
    pub async fn jobs(
        &mut self,
        mut request: current::ListJobsRequest,
    ) -> Result<current::ListJobsResponse, Error> {
        request.page_size = MAX_BATCH as i32;
        let mut all = self.placement.list_jobs(request.clone()).await?.into_inner();
        while !all.next_page_token.is_empty() {
            request.page_token = all.next_page_token;
            let page = self.placement.list_jobs(request.clone()).await?.into_inner();
            all.jobs.extend(page.jobs);
            all.next_page_token = page.next_page_token;
        }
        Ok(all)
    }

    /// Lists VMs, joining all pages into one reply that has the first page's revision. An empty `pool` means all pools.
    pub async fn vms(&mut self, pool: &str) -> Result<current::ListVmsResponse, Error> {
        let (pool, page_size) = (pool.into(), MAX_BATCH as i32);
        let mut request = message!(current::ListVmsRequest { pool, page_size });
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

/// Converts a message of a frozen module into the same message of [`current`], or back, by encoding and decoding it.
pub(crate) fn recode<T: prost::Message + Default>(message: &impl prost::Message) -> T {
    T::decode(&*message.encode_to_vec()).expect("both types have one wire form")
}
