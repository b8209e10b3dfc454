//! Records that the layers above placement, such as tasks and game servers, store with the fleet. The core keeps their
//! bytes, and never reads them.
//!
//! Records go through the fleet's own journal, snapshots and backups. So a layer's record and the job that it describes
//! change in one commit, and a replica or a restore brings back both.

use serde::{Deserialize, Serialize};

/// The key of a [`Record`]. Keys sort by layer, then by group, and then by item. A group can be erased as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecordKey {
    pub layer: u8,
    pub group: u64,
    pub item: u64,
}

impl RecordKey {
    pub const fn new(layer: u8, group: u64, item: u64) -> Self {
        Self { layer, group, item }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    pub key: RecordKey,
    #[serde(with = "serde_bytes")]
    pub value: Box<[u8]>,
}
