//! A *blob*: an archive of any size, stored as a series of objects. A bucket's own multipart uploads are not used,
//! because after a crash they leave hidden parts behind, which are billed.

use bytes::Bytes;
use fleetfit_core::Name;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::error::Result;

/// The size of every part of a blob except the last.
pub(crate) const PART_BYTES: usize = 4 << 20;
/// The most bytes that one read returns.
const READ_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Blob {
    pub(crate) name: Name,
    pub(crate) size: u64,
}

impl Blob {
    pub(crate) fn empty(name: impl Into<Name>) -> Self {
        Self { name: name.into(), size: 0 }
    }

    fn part_at(&self, offset: u64) -> String {
        format!("{}.{}", self.name, offset / PART_BYTES as u64)
    }
}

impl Store {
    /// Adds a part to a blob, whose earlier parts must all be full. Trying again after an error is safe.
    pub(crate) async fn append(&self, folder: &str, blob: &mut Blob, part: Bytes) -> Result<()> {
        let size = part.len() as u64;
        if size > 0 {
            self.put(folder, &blob.part_at(blob.size), part).await?;
        }
        blob.size += size;
        Ok(())
    }

    /// Reads the next bytes of a blob, from `offset`.
    pub(crate) async fn read(&self, folder: &str, blob: &Blob, offset: u64) -> Result<Bytes> {
        let start = offset % PART_BYTES as u64;
        let size = READ_BYTES.min(blob.size - offset).min(PART_BYTES as u64 - start);
        self.get(folder, &blob.part_at(offset), start..start + size).await
    }

    pub(crate) async fn delete_blob(&self, folder: &str, blob: &Blob) {
        for offset in (0..blob.size).step_by(PART_BYTES) {
            self.delete(folder, &blob.part_at(offset)).await;
        }
    }
}
