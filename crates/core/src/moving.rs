//! A running job's move to another VM. The fleet only asks: the job's caller starts it there and confirms.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Devices, Job, Name, Timestamp, VmId};

/// A move that is under way. The job holds room on both its old and its new VM until the move ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Move {
    /// The job's record on its old VM.
    pub job: Arc<Job>,
    pub vm: VmId,
    /// The address of the new VM. Empty until that VM is ready.
    pub address: Name,
    pub devices: Devices,
    /// Whether the job's caller has been asked to move it. The caller is asked only once the new VM is ready.
    pub is_asked: bool,
    /// When the move is called off if it is not confirmed. A restart of the daemon allows a full time-out again.
    pub deadline: Timestamp,
    /// Why the move is wanted or, once it has been called off, why that happened.
    pub reason: Name,
    /// Whether the move is meant to save money. Only such moves count against `moves_per_100_jobs`.
    pub is_budgeted: bool,
    /// The revision at which the caller was asked. It tells apart two moves of a job to the same VM, which may use
    /// different devices.
    #[serde(default)]
    pub id: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MoveEvent {
    /// The job has room on a VM that is still starting. Its caller has not been asked yet.
    Reserved,
    Asked,
    Confirmed,
    CalledOff,
}

impl Move {
    /// The job as it would be on the new VM.
    pub fn arrived(&self) -> Job {
        let (vm, address, devices) = (self.vm, self.address.clone(), self.devices.clone());
        Job { vm, address, devices, ..Job::clone(&self.job) }
    }
}

/// A pool's settings for moves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Consolidation {
    /// How many moves the pool may ask for to save money, for every 100 jobs that arrive. At zero, jobs are asked only
    /// to leave draining VMs.
    pub moves_per_100_jobs: f64,
    /// How long a caller has to confirm a move.
    pub timeout: Duration,
    /// The time between searches for VMs that moves could empty.
    pub interval: Duration,
}

impl Default for Consolidation {
    fn default() -> Self {
        Self {
            moves_per_100_jobs: 0.0,
            timeout: Duration::from_secs(120),
            interval: Duration::from_secs(30),
        }
    }
}
