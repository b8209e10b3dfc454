//! The daemon's records of jobs, left in their wire form until a program asks for them. A decoded job takes ten times
//! the memory, and most are never read.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{ADOPTIONS_LABEL, Name};
use fleetfit_proto::{current, v1};
use prost::Message;
use prost::bytes::Bytes;

use crate::vm::{Vm, Vms};

#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) state: v1::JobState,
    pub(crate) has_ended: bool,
    /// The job's VM. `None` while the job is queued, and if it had already ended when the client first heard of it.
    pub(crate) vm: Option<Arc<Vm>>,
    /// The VM that the job is asked to move to. Holding it makes the client record any drain of that VM meanwhile.
    _next_vm: Option<Arc<Vm>>,
    encoded: Arc<[u8]>,
}

impl Record {
    pub(crate) fn new(head: &Head, encoded: &[u8], vms: &mut Vms) -> Self {
        Self {
            state: head.state.try_into().unwrap_or_default(),
            has_ended: head.has_ended(),
            vm: (!head.has_ended()).then(|| vms.get(text(&head.vm_id))).flatten(),
            _next_vm: head.next.as_ref().and_then(|next| vms.get(text(&next.vm_id))),
            encoded: encoded.into(),
        }
    }

    /// Returns this record with `vm` as its VM, unless it already has one.
    pub(crate) fn or_on(self, vm: Option<Arc<Vm>>) -> Self {
        Self { vm: self.vm.or(vm), ..self }
    }

    pub(crate) fn vm_id(&self) -> Option<Name> {
        self.vm.as_ref().map(|vm| vm.id.clone())
    }

    pub(crate) fn decode(&self) -> v1::Job {
        v1::Job::decode(&*self.encoded).unwrap_or_default()
    }

    /// Decodes the record with the newer fields, which [`v1`] lacks.
    pub(crate) fn decode_current(&self) -> current::Job {
        current::Job::decode(&*self.encoded).unwrap_or_default()
    }
}

/// Converts a reply's port numbers to `u16`, which sockets take.
pub(crate) fn ports_of(ports: BTreeMap<String, u32>) -> BTreeMap<String, u16> {
    ports.into_iter().map(|(name, number)| (name, number as u16)).collect()
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.encoded == other.encoded
    }
}

/// The few fields of the API's `Job` that the client itself reads. Its strings are decoded as `Bytes`, which share the
/// message's memory. The messages below are similar subsets.
#[derive(Message)]
pub(crate) struct Head {
    #[prost(bytes = "bytes", tag = "1")]
    job_id: Bytes,
    #[prost(int32, tag = "4")]
    state: i32,
    #[prost(bytes = "bytes", tag = "5")]
    vm_id: Bytes,
    #[prost(message, optional, tag = "9")]
    end_time: Option<()>,
    #[prost(bytes = "bytes", tag = "16")]
    request_id: Bytes,
    #[prost(message, optional, tag = "21")]
    next: Option<MoveHead>,
}

/// The part of `JobMove` that the client reads.
#[derive(Message)]
struct MoveHead {
    #[prost(bytes = "bytes", tag = "1")]
    vm_id: Bytes,
}

impl Head {
    /// Decodes the head of an encoded job. A job that cannot be decoded gets an empty head, which matches no entry.
    pub(crate) fn of(job: Bytes) -> Self {
        Self::decode(job).unwrap_or_default()
    }

    pub(crate) fn job_id(&self) -> &str {
        text(&self.job_id)
    }

    pub(crate) fn request_id(&self) -> &str {
        text(&self.request_id)
    }

    pub(crate) fn vm_id(&self) -> &str {
        text(&self.vm_id)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.end_time.is_some()
    }
}

/// How often the job has been adopted.
pub(crate) fn adoptions_of(job: &current::Job) -> u64 {
    job.labels.get(ADOPTIONS_LABEL).and_then(|count| count.parse().ok()).unwrap_or(0)
}

fn text(bytes: &Bytes) -> &str {
    std::str::from_utf8(bytes).unwrap_or_default()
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

/// The part of `PlaceResponse` and `ReleaseResponse` that the client reads.
#[derive(Message)]
pub(crate) struct Done {
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) job: Bytes,
    #[prost(int64, tag = "3")]
    pub(crate) revision: i64,
}

#[derive(Message)]
pub(crate) struct Event {
    #[prost(int32, tag = "3")]
    kind: i32,
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub(crate) job: Option<Bytes>,
    #[prost(message, optional, boxed, tag = "5")]
    pub(crate) vm: Option<Box<v1::Vm>>,
}

impl Event {
    pub(crate) fn is(&self, kind: current::EventType) -> bool {
        self.kind == i32::from(kind)
    }
}
