//! fleetfit's gRPC messages, clients and servers, generated from `proto/`.
//!
//! New programs should use [`current`], which has the whole API and grows with it. Its types are
//! `non_exhaustive`, so build them with [`message!`]:
//!
//! ```
//! use fleetfit_proto::{current, message, to_json};
//!
//! let resources = [("cpu".into(), "2".into())].into();
//! let request = message!(current::PlaceRequest { job_id: "a".into(), resources, queue: true });
//! assert_eq!(to_json(&request)["resources"]["cpu"], "2");
//! ```
//!
//! [`v1`], [`full`] and [`server`] are frozen, because programs build their structs with literals and match their enums
//! exhaustively. They send the same bytes as `current`, but never gain a field, a variant or a call.

mod encoded;
mod json;

pub use json::to_json;

/// Every message and client of the API. Later releases add fields, variants and calls here.
///
/// A struct literal does not compile, since a new field would break it:
///
/// ```compile_fail,E0639
/// let request = fleetfit_proto::current::GetFleetRequest {};
/// ```
///
/// For the same reason, no message is `Copy`, `Eq` or `Hash`:
///
/// ```compile_fail,E0277
/// fn needs_eq(_: impl Eq) {}
/// needs_eq(fleetfit_proto::current::GetFleetRequest::default());
/// ```
#[allow(clippy::large_enum_variant)]
#[deny(clippy::exhaustive_enums, clippy::exhaustive_structs)]
pub mod current {
    include!(concat!(env!("OUT_DIR"), "/current/fleetfit.v1.rs"));

    /// The servers that `fleetfit-daemon` implements. They are no part of the public interface, since
    /// every new call adds a method to their traits.
    #[doc(hidden)]
    pub mod server {
        include!(concat!(env!("OUT_DIR"), "/current/server/fleetfit.v1.rs"));
    }
}

/// Builds a message of [`current`] from what looks like a struct literal. Fields that are left out
/// keep their defaults, or come from the message after `..`.
#[macro_export]
macro_rules! message {
    ($($kind:ident)::+ { $($field:ident $(: $value:expr)?),* $(,)? }) => {
        $crate::message!($($kind)::+ { $($field $(: $value)?,)* ..Default::default() })
    };
    ($($kind:ident)::+ { $($field:ident $(: $value:expr)?,)* ..$rest:expr }) => {{
        let mut message: $($kind)::+ = $rest;
        $(message.$field = $crate::message!(@either $($value,)? $field);)*
        message
    }};
    (@either $first:expr $(, $second:expr)?) => { $first };
}

/// The frozen messages and clients, without the request fields and calls that [`full`] adds.
#[allow(clippy::large_enum_variant, clippy::exhaustive_enums, clippy::exhaustive_structs)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/v1/fleetfit.v1.rs"));
}

/// The frozen requests that have more fields than their counterparts in [`v1`], and the clients that send them.
#[allow(clippy::large_enum_variant, clippy::exhaustive_enums, clippy::exhaustive_structs)]
pub mod full {
    include!(concat!(env!("OUT_DIR"), "/full/fleetfit.v1.rs"));

    /// The servers that take these requests.
    pub mod server {
        pub use crate::encoded::Encoded;

        include!(concat!(env!("OUT_DIR"), "/full/server/fleetfit.v1.rs"));
    }
}

/// The servers that take the requests of [`v1`].
#[allow(clippy::exhaustive_structs)]
pub mod server {
    include!(concat!(env!("OUT_DIR"), "/v1/server/fleetfit.v1.rs"));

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

/// The most operations in a Batch, jobs in a Renew, or entries in a page.
pub const MAX_BATCH: usize = 1000;

/// The largest request that the daemon reads.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;

/// The size of reply that a client should accept, so that it can read the reply to any Batch.
pub const MAX_RESPONSE_BYTES: usize = 64 << 20;
