//! Backups: a fleet at one revision as a single file, from which any store can be filled.
//!
//! The file starts with the line `fleetfit backup` and the format version. The values of a snapshot follow, each after
//! its length as four big-endian bytes. Every value has a checksum, and the last value is marked as the last.

use std::io::{self, BufRead, Read};

use fleetfit_core::{Fleet, Item, Retention, Snapshot};

use crate::{Error, FORMAT_VERSION, MAX_VALUE_BYTES, Result, codec};

const MAGIC: &str = "fleetfit backup ";

/// Encodes a snapshot as a backup file, which is returned in pieces of moderate size.
pub fn write(snapshot: Snapshot) -> impl Iterator<Item = Vec<u8>> + Send {
    let mut items = snapshot.into_items().peekable();
    let chunks = std::iter::from_fn(move || {
        items.peek()?;
        Some(codec::encode(&mut items).values)
    });
    let chunks =
        chunks.flatten().map(|value| [&(value.len() as u32).to_be_bytes()[..], &value].concat());
    std::iter::once(format!("{MAGIC}{FORMAT_VERSION}\n").into_bytes()).chain(chunks)
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    #[error("is not a fleetfit backup")]
    NotABackup,
    #[error("is cut short or damaged: {0}")]
    Damaged(String),
    #[error(transparent)]
    Other(Error),
}

impl<E: Into<Error>> From<E> for BackupError {
    fn from(cause: E) -> Self {
        match cause.into() {
            Error::Damaged(what) => Self::Damaged(what),
            Error::Io(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                Self::Damaged("it ends too soon".into())
            }
            other => Self::Other(other),
        }
    }
}

/// Reads a whole backup file, and checks every invariant of the fleet in it.
pub fn read(mut file: impl BufRead) -> Result<Fleet, BackupError> {
    let mut line = Vec::new();
    file.by_ref().take(32).read_until(b'\n', &mut line)?;
    let version = str::from_utf8(&line)
        .ok()
        .and_then(|line| line.strip_prefix(MAGIC)?.strip_suffix('\n')?.parse().ok());
    match version.ok_or(BackupError::NotABackup)? {
        1..=FORMAT_VERSION => {}
        other => return Err(Error::NewerFormat(other).into()),
    }
    let mut fleet = Fleet::new(Retention { jobs: usize::MAX, vms: usize::MAX });
    let mut decoder = codec::Decoder::default();
    loop {
        let mut length = [0; 4];
        file.read_exact(&mut length)?;
        let mut bytes = vec![0; (u32::from_be_bytes(length) as usize).min(MAX_VALUE_BYTES)];
        file.read_exact(&mut bytes)?;
        let chunk = decoder.decode::<Item>(&bytes)?;
        chunk.records.into_iter().try_for_each(|item| fleet.restore(item))?;
        if chunk.is_last {
            fleet.verify()?;
            return Ok(fleet);
        }
    }
}
