//! etcd taking one put for each request that the daemon would get, through the same client stack.

use anyhow::Result;
use fleetfit_load::{Caller, Jobs, Reply};
use fleetfit_proto::v1::operation::Request;
use prost::Message;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use crate::process::{Process, free_address};

/// The first two fields of `etcdserverpb.PutRequest`.
#[derive(Message)]
struct Put {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

pub(crate) struct Puts {
    grpc: Grpc<Channel>,
    jobs: Jobs<Channel>,
}

/// A cluster with etcd's default settings. Each member syncs its log before it replies.
pub(crate) fn cluster(members: usize) -> Result<Vec<Process>> {
    let peers = (0..members)
        .map(|_| Ok(format!("http://{}", free_address()?)))
        .collect::<Result<Vec<_>>>()?;
    let all: Vec<_> = peers.iter().enumerate().map(|(n, peer)| format!("m{n}={peer}")).collect();
    let start = |(n, peer): (usize, &String)| {
        let address = free_address()?;
        let arguments = format!(
            "--name m{n} --initial-cluster {} --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
             --listen-client-urls http://{address} --advertise-client-urls http://{address}",
            all.join(",")
        );
        Process::spawn("etcd".as_ref(), address, &arguments.split(' ').collect::<Vec<_>>())
    };
    peers.iter().enumerate().map(start).collect()
}

pub(crate) async fn callers(etcd: &Process, count: usize) -> Result<Vec<Puts>> {
    let grpc = Grpc::new(etcd.connect().await?);
    Ok(etcd
        .callers(0, count)
        .await?
        .into_iter()
        .map(|jobs| Puts { grpc: grpc.clone(), jobs })
        .collect())
}

impl Caller for Puts {
    async fn call(&mut self) -> Result<Reply, tonic::Status> {
        let (key, value) = key_and_value(&mut self.jobs);
        self.grpc.ready().await.map_err(|cause| tonic::Status::from_error(cause.into()))?;
        let (path, codec) = (
            PathAndQuery::from_static("/etcdserverpb.KV/Put"),
            tonic_prost::ProstCodec::<Put, ()>::default(),
        );
        self.grpc
            .unary(tonic::Request::new(Put { key, value }), path, codec)
            .await
            .map(|_| Reply::Done(1))
    }
}

/// The next request, by its job's id.
pub(crate) fn key_and_value(jobs: &mut Jobs<Channel>) -> (String, Vec<u8>) {
    let (value, key) = match jobs.next_request(&mut Vec::new()) {
        Request::Place(place) => (place.encode_to_vec(), place.job_id),
        Request::Release(release) => (release.encode_to_vec(), release.job_id),
    };
    (key, value)
}
