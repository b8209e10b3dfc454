//! fleetfit's gRPC messages, clients and servers, generated from `proto/`.
//!
//! ```
//! let resources = [("cpu".into(), "2".into())].into();
//! let request = fleetfit_proto::full::PlaceRequest { job_id: "a".into(), resources, queue: true, ..Default::default() };
//! assert_eq!(fleetfit_proto::to_json(&request)["resources"]["cpu"], "2");
//! ```

mod encoded;
mod json;

pub use json::to_json;

/// Messages and clients.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/fleetfit.v1.rs"));
}

/// The requests that have gained fields which [`v1`] lacks, and clients with every call. On the wire
/// they are the same messages. Build them with `..Default::default()`, since they may gain more.
#[allow(clippy::large_enum_variant)]
pub mod full {
    include!(concat!(env!("OUT_DIR"), "/full/fleetfit.v1.rs"));

    /// The servers with every call.
    pub mod server {
        pub use crate::encoded::Encoded;

        include!(concat!(env!("OUT_DIR"), "/full/server/fleetfit.v1.rs"));
    }
}

/// The servers.
pub mod server {
    include!(concat!(env!("OUT_DIR"), "/server/fleetfit.v1.rs"));

    /// The same on the wire as [`crate::v1::BatchRequest`].
    #[derive(Clone, PartialEq, prost::Message)]
    pub struct EncodedBatchRequest {
        #[prost(bytes = "bytes", repeated, tag = "1")]
        pub operations: Vec<prost::bytes::Bytes>,
    }

    /// The same on the wire as [`crate::v1::BatchResponse`].
    #[derive(Clone, PartialEq, prost::Message)]
    pub struct EncodedBatchResponse {
        #[prost(bytes = "bytes", repeated, tag = "1")]
        pub results: Vec<prost::bytes::Bytes>,
    }

    /// The same on the wire as [`crate::v1::WatchResponse`]. An event is encoded once, however many
    /// watchers it goes to.
    #[derive(Clone, PartialEq, prost::Message)]
    pub struct EncodedWatchResponse {
        #[prost(bytes = "bytes", repeated, tag = "1")]
        pub events: Vec<prost::bytes::Bytes>,
        #[prost(int64, tag = "2")]
        pub revision: i64,
    }
}

/// The encoded `FileDescriptorSet` of the API and its imports.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The `domain` of every `ErrorInfo`.
pub const ERROR_DOMAIN: &str = "fleetfit";

/// Operations in a Batch, jobs in a Renew, and entries in a page.
pub const MAX_BATCH: usize = 1000;

/// The largest request that the daemon reads.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;

/// What a client should accept, so that it can read the reply to any Batch.
pub const MAX_RESPONSE_BYTES: usize = 64 << 20;
