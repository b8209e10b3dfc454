//! A small write-ahead log: a file of two halves, each a run of checksummed writes.
//!
//! Its blocks are written once when it is made, so that a later sync has no size or allocation to
//! record, and costs one trip to the disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::Key;

const HALF_BYTES: usize = 2 << 20;
/// A write's number, its key, and the length of its value. The value and a CRC-32 follow.
const HEADER_BYTES: usize = 8 + Key::BYTES + 4;

pub(super) struct Write {
    /// Counts every write to the store, from 1.
    pub(super) number: u64,
    pub(super) key: Key,
    pub(super) value: Vec<u8>,
}

pub(super) struct Log {
    file: File,
    half: usize,
    /// The bytes of that half in use.
    used: usize,
}

impl Log {
    /// Also returns every whole write in the file, old ones included, in order. They must all be in
    /// the tree before the next append.
    pub(super) fn open(path: &Path) -> io::Result<(Self, Vec<Write>)> {
        let file = File::options().create(true).truncate(false).write(true).open(path)?;
        let mut bytes = std::fs::read(path)?;
        let end = bytes.len();
        bytes.resize(2 * HALF_BYTES, 0);
        file.write_all_at(bytes.get(end..).unwrap_or_default(), end as u64)?;
        file.sync_all()?;
        let mut writes = Vec::new();
        for mut half in bytes.chunks(HALF_BYTES) {
            writes.extend(std::iter::from_fn(|| decode(&mut half)));
        }
        writes.sort_by_key(|write| write.number);
        Ok((Self { file, half: 0, used: 0 }, writes))
    }

    pub(super) fn has_room(&self, write: &Write) -> bool {
        self.used + HEADER_BYTES + write.value.len() + 4 <= HALF_BYTES
    }

    /// Starts on the other half, whose writes must all be in the tree.
    pub(super) fn switch(&mut self) {
        (self.half, self.used) = (1 - self.half, 0);
    }

    pub(super) fn append(&mut self, write: &Write) -> io::Result<()> {
        if !self.has_room(write) {
            return Err(io::Error::other("a value is too large to store"));
        }
        let length = (write.value.len() as u32).to_be_bytes();
        let mut bytes = [
            &write.number.to_be_bytes()[..],
            &write.key.to_bytes(),
            &length,
            &write.value,
            &[0; 4],
        ]
        .concat();
        let (body, sum) = bytes.split_at_mut(HEADER_BYTES + write.value.len());
        sum.copy_from_slice(&crc32fast::hash(body).to_be_bytes());
        self.file.write_all_at(&bytes, (self.half * HALF_BYTES + self.used) as u64)?;
        self.used += bytes.len();
        self.file.sync_data()
    }
}

/// `None` at a torn write, at the remains of an older one, or where nothing was written.
fn decode(bytes: &mut &[u8]) -> Option<Write> {
    let header = bytes.get(..HEADER_BYTES)?;
    let body =
        bytes.split_off(..HEADER_BYTES + u32::from_be_bytes(*header.last_chunk()?) as usize)?;
    (bytes.split_off(..4)? == crc32fast::hash(body).to_be_bytes()).then_some(())?;
    let (number, key) =
        (u64::from_be_bytes(*header.first_chunk()?), Key::from_bytes(&header[8..]).ok()?);
    Some(Write { number, key, value: body[HEADER_BYTES..].to_vec() })
}
