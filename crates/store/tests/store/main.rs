//! The stores, and the journal on top of them.
#![allow(clippy::unwrap_used)]

mod conformance;
mod journal;
mod sled_files;

use conformance::conforms;
use fleetfit_store::{MemoryStore, SledStore};

#[tokio::test]
async fn memory_conforms() {
    conforms(&MemoryStore::default()).await;
}

#[tokio::test]
async fn sled_conforms() {
    let dir = tempfile::tempdir().unwrap();
    conforms(&SledStore::open(dir.path()).unwrap()).await;
}
