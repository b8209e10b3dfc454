//! A running job's move to another VM. The fleet only asks: the job's caller starts it there and confirms.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Devices, Job, Name, Timestamp, VmId};

/// The job holds room on both VMs for as long as this lasts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Move {
    /// As it runs on its old VM.
    pub job: Arc<Job>,
    pub vm: VmId,
    /// Empty until that VM is ready.
    pub address: Name,
    pub devices: Devices,
    /// Whether its caller has been asked, which waits for the new VM to be ready.
    pub is_asked: bool,
    /// When it is called off, unless the daemon has been down meanwhile.
    pub deadline: Timestamp,
    /// Why it is asked for, or at the end why it was called off.
    pub reason: Name,
    /// Whether it is for a saving, and so counts against the budget.
    pub is_budgeted: bool,
    /// The revision at which it was asked for. It tells two moves to one VM apart, whose devices may differ.
    #[serde(default)]
    pub id: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MoveEvent {
    /// It has room on a VM that is still starting.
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
    /// With none, jobs are asked only to leave draining VMs.
    pub moves_per_100_jobs: f64,
    /// For a caller to confirm.
    pub timeout: Duration,
    /// Between looks for VMs to empty.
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
