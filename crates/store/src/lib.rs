//! fleetfit's durable state: a journal of events and a snapshot, kept in a [`Store`].
//!
//! [`Journal`] owns the format. A `Store` only keeps values in key order, and knows nothing of what they mean.

pub mod backup;
mod codec;
#[cfg(feature = "etcd")]
pub mod etcd;
mod journal;
mod memory;
mod recovery;
mod sled_store;

use std::ops::Range;

pub use journal::{FORMAT_VERSION, Journal, Position};
pub use memory::MemoryStore;
pub use recovery::Recovered;
pub use sled_store::SledStore;

/// An ordered map that survives a crash. It has one writer.
#[async_trait::async_trait]
pub trait Store: Send + Sync + 'static {
    /// Stores a value of up to [`MAX_VALUE_BYTES`], whole or not at all. Success means that this value, and every
    /// earlier change, would survive a power cut.
    async fn put(&self, key: Key, value: Vec<u8>) -> Result<()>;

    /// Returns the first entries of a range. It returns at least one if the range has any, and stops once their values
    /// add up to about `bytes`.
    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>>;

    /// Removes a range of keys. A crash may undo part of the removal, but never leaves part of a value.
    async fn delete(&self, range: Range<Key>) -> Result<()>;

    /// Succeeds only if this process is still the store's writer, and so its state in memory is current.
    async fn confirm(&self) -> Result<()> {
        Ok(())
    }
}

pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// A key in a [`Store`]: a key space, then two numbers. Its bytes sort in the same order as the key itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Key(pub u8, pub u64, pub u64);

impl Key {
    pub const BYTES: usize = 17;
    /// Every key that a journal uses.
    pub const ALL: Range<Self> = Self(0, 0, 0)..Self(3, 0, 0);

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [self.0; Self::BYTES];
        bytes[1..9].copy_from_slice(&self.1.to_be_bytes());
        bytes[9..].copy_from_slice(&self.2.to_be_bytes());
        bytes
    }

    /// Reads a key from the start of `bytes`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let number = |at: usize| Some(u64::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        match (number(1), number(9)) {
            (Some(high), Some(low)) => Ok(Self(bytes[0], high, low)),
            _ => Err(Error::Damaged("a key is too short".into())),
        }
    }

    /// The smallest key that is greater than this one.
    pub fn next(self) -> Self {
        Self(self.0, self.1, self.2.saturating_add(1))
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the store cannot be used. Each message is worded to follow the store's name, as in "(the store) is damaged".
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("is in use by another fleetfit process; stop that one first")]
    InUse,
    #[error(
        "is damaged: {0}. Restore a backup, or move it aside to start an empty fleet; \
         VMs of the old fleet must then be stopped by hand"
    )]
    Damaged(String),
    #[error(
        "has format version {0}, but this release reads only up to {FORMAT_VERSION}; upgrade fleetfit"
    )]
    NewerFormat(u32),
    #[error("keeps only the events after revision {floor}")]
    Trimmed { floor: u64 },
    #[error("is no longer this replica's to write: {0}")]
    Deposed(String),
    /// The store refused the call, and trying again will not help until an operator acts.
    #[error("is refused: {0}")]
    Refused(String),
    #[error("failed: {0}")]
    Io(std::io::Error),
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        Self::Io(cause)
    }
}

impl From<fleetfit_core::Inconsistent> for Error {
    fn from(cause: fleetfit_core::Inconsistent) -> Self {
        Self::Damaged(cause.to_string())
    }
}
