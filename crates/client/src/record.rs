//! What the daemon says of jobs, left in its wire form until a program asks. Decoded, a job takes ten
//! times the memory, and most are never read.

use std::sync::Arc;

use fleetfit_core::Name;
use fleetfit_proto::v1;
use prost::Message;
use prost::bytes::Bytes;

#[derive(Clone, PartialEq)]
pub(crate) struct Record {
    pub(crate) state: v1::JobState,
    pub(crate) has_ended: bool,
    pub(crate) vm_id: Name,
    encoded: Arc<[u8]>,
}

impl Record {
    pub(crate) fn new(head: &Head, encoded: &[u8]) -> Self {
        Self {
            state: head.state.try_into().unwrap_or_default(),
            has_ended: head.end_time.is_some(),
            vm_id: head.vm_id.as_str().into(),
            encoded: encoded.into(),
        }
    }

    pub(crate) fn decode(&self) -> v1::Job {
        v1::Job::decode(&*self.encoded).unwrap_or_default()
    }
}

/// Each of these is the part of an API message that the client itself reads. This one is of `Job`.
#[derive(Message)]
pub(crate) struct Head {
    #[prost(string, tag = "1")]
    pub(crate) job_id: String,
    #[prost(int32, tag = "4")]
    state: i32,
    #[prost(string, tag = "5")]
    vm_id: String,
    #[prost(message, optional, tag = "9")]
    end_time: Option<()>,
    #[prost(string, tag = "16")]
    pub(crate) request_id: String,
}

impl Head {
    /// One that cannot be read is nobody's.
    pub(crate) fn of(job: &[u8]) -> Self {
        Self::decode(job).unwrap_or_default()
    }
}

#[derive(Message)]
pub(crate) struct BatchResponse {
    #[prost(message, repeated, tag = "1")]
    pub(crate) results: Vec<OperationResult>,
}

#[derive(Message)]
pub(crate) struct OperationResult {
    #[prost(message, optional, tag = "1")]
    pub(crate) place: Option<Done>,
    #[prost(message, optional, tag = "2")]
    pub(crate) release: Option<Done>,
    #[prost(message, optional, boxed, tag = "3")]
    pub(crate) error: Option<Box<v1::OperationError>>,
}

/// Of `PlaceResponse` and `ReleaseResponse`.
#[derive(Message)]
pub(crate) struct Done {
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) job: Bytes,
    #[prost(int64, tag = "3")]
    pub(crate) revision: i64,
}

#[derive(Message)]
pub(crate) struct Event {
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub(crate) job: Option<Bytes>,
    #[prost(message, optional, boxed, tag = "5")]
    pub(crate) vm: Option<Box<v1::Vm>>,
}
