//! The write-ahead log: numbered files called *segments*, each a run of checksummed writes.
//!
//! A background thread fills each segment with zeros before it is needed. A commit's sync then has no change of size or
//! allocation to record, and costs one trip to the disk.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use super::files::{folder, sync_directory};
use super::view::{Logged, Stored, View};
use crate::{Error, Key, MAX_VALUE_BYTES, Result};

pub(super) const SEGMENT_BYTES: u64 = 4 << 20;
/// The size of a write's header: its number, its key, and the length of its value. The value and a CRC-32 follow.
const HEADER_BYTES: usize = 8 + Key::BYTES + 4;
/// The bit of the length that marks a deletion. A deletion's key and value are the two ends of its range.
const DELETION: u32 = 1 << 31;

pub(super) enum Change<'a> {
    Put(Key, &'a [u8]),
    Delete(Range<Key>),
}

pub(super) struct Log {
    home: PathBuf,
    segment: u64,
    file: Arc<File>,
    /// How many bytes of the current segment are used.
    used: u64,
    /// The thread that prepares the next segment. It starts when the current segment is half full.
    spare: Option<JoinHandle<io::Result<File>>>,
}

impl Log {
    /// Replays into `view` every write from the start of segment `first`, and opens the log for appending after them.
    pub(super) fn open(home: &Path, first: u64, view: &mut View) -> Result<Self> {
        let (mut segment, mut used) = (first, 0);
        for number in (first..u64::MAX).take_while(|number| folder(home, "log", *number).exists()) {
            let (writes, before) = (read(&folder(home, "log", number), &[0])?, view.writes());
            for (write, end, logged) in writes {
                if Some(write) != view.writes().checked_add(1) {
                    return Err(Error::Damaged(format!(
                        "the log has nothing between writes {} and {write}",
                        view.writes()
                    )));
                }
                view.record(logged);
                used = end;
            }
            segment = if view.writes() > before { number } else { segment };
        }
        let file = File::options()
            .create(true)
            .truncate(false)
            .read(true)
            .write(true)
            .open(folder(home, "log", segment))?;
        // What a killed process wrote may still be only in the page cache.
        file.sync_all()?;
        Ok(Self { home: home.into(), segment, file: Arc::new(file), used, spare: None })
    }

    pub(super) fn segment(&self) -> u64 {
        self.segment
    }

    /// Zeroes whatever follows the last write, such as a torn write. Call this only after checking that no acknowledged
    /// write is missing.
    pub(super) fn wipe_tail(&self) -> io::Result<()> {
        let mut tail = vec![0; (SEGMENT_BYTES - self.used) as usize];
        if self.file.read_exact_at(&mut tail, self.used).is_err()
            || tail.iter().fold(0, |any, byte| any | byte) != 0
        {
            tail.fill(0);
            self.file.write_all_at(&tail, self.used)?;
            self.file.sync_all()?;
        }
        sync_directory(&self.home)
    }

    pub(super) fn has_room(&self, change: &Change<'_>) -> bool {
        let value = if let Change::Put(_, value) = change { value.len() } else { Key::BYTES };
        self.used + (HEADER_BYTES + value + 4) as u64 <= SEGMENT_BYTES
    }

    pub(super) fn next_segment(&mut self) -> io::Result<()> {
        let spare = self.spare.take().unwrap_or_else(|| self.prepare_next());
        self.file = Arc::new(spare.join().map_err(|_| io::Error::other("a thread panicked"))??);
        (self.segment, self.used) = (self.segment + 1, 0);
        Ok(())
    }

    fn prepare_next(&self) -> JoinHandle<io::Result<File>> {
        let (home, path) = (self.home.clone(), folder(&self.home, "log", self.segment + 1));
        std::thread::spawn(move || {
            let file =
                File::options().create(true).truncate(true).read(true).write(true).open(path)?;
            file.write_all_at(&vec![0; SEGMENT_BYTES as usize], 0)?;
            file.sync_all()?;
            sync_directory(&home).map(|()| file)
        })
    }

    pub(super) fn append(&mut self, number: u64, change: Change<'_>) -> io::Result<Logged> {
        let (key, value, mark) = match &change {
            Change::Put(key, value) => (*key, *value, 0),
            Change::Delete(range) => (range.start, &range.end.to_bytes()[..], DELETION),
        };
        if value.len() > MAX_VALUE_BYTES {
            return Err(io::Error::other("a value is too large to store"));
        }
        let length = (value.len() as u32 | mark).to_be_bytes();
        let mut bytes =
            [&number.to_be_bytes()[..], &key.to_bytes(), &length, value, &[0; 4]].concat();
        let (body, sum) = bytes.split_at_mut(HEADER_BYTES + value.len());
        sum.copy_from_slice(&crc32fast::hash(body).to_be_bytes());
        self.file.write_all_at(&bytes, self.used)?;
        self.file.sync_data()?;
        let (start, length) = (self.used as u32 + HEADER_BYTES as u32, value.len() as u32);
        self.used += bytes.len() as u64;
        if self.spare.is_none() && self.used > SEGMENT_BYTES / 2 {
            self.spare = Some(self.prepare_next());
        }
        Ok(match change {
            Change::Put(key, _) => {
                Logged::Put(key, Stored { file: self.file.clone(), bytes: start..start + length })
            }
            Change::Delete(range) => Logged::Delete(range),
        })
    }
}

impl Drop for Log {
    /// Waits for the thread that prepares a segment, since nothing may touch the directory once it is unlocked.
    fn drop(&mut self) {
        self.spare.take().map(JoinHandle::join);
    }
}

/// For each write: its number, the offset in the file at which it ends, and its change.
type Writes = Vec<(u64, u64, Logged)>;

/// Reads a run of writes from each of these offsets in a file. A run ends at the first write that is not whole.
pub(super) fn read(path: &Path, starts: &[usize]) -> io::Result<Writes> {
    let (file, mut bytes) =
        (Arc::new(File::open(path)?), Vec::with_capacity(SEGMENT_BYTES as usize));
    (&*file).take(SEGMENT_BYTES).read_to_end(&mut bytes)?;
    let run = |start: &usize| {
        let next = |(_, end, _): &(u64, u64, Logged)| decode(&file, &bytes, *end as usize);
        std::iter::successors(decode(&file, &bytes, *start), next)
    };
    Ok(starts.iter().flat_map(run).collect())
}

/// Decodes the write at offset `at`. `None` if that write is torn, or nothing was written there.
fn decode(file: &Arc<File>, bytes: &[u8], at: usize) -> Option<(u64, u64, Logged)> {
    let header = bytes.get(at..at + HEADER_BYTES)?;
    let length = u32::from_be_bytes(*header.last_chunk()?);
    let value = at + HEADER_BYTES..at + HEADER_BYTES + (length & !DELETION) as usize;
    let sum = bytes.get(value.end..value.end + 4)?;
    (sum == crc32fast::hash(&bytes[at..value.end]).to_be_bytes()).then_some(())?;
    let (key, end) = (Key::from_bytes(&header[8..]).ok()?, value.end as u64 + 4);
    let logged = match length & DELETION {
        0 => Logged::Put(
            key,
            Stored { file: file.clone(), bytes: value.start as u32..value.end as u32 },
        ),
        _ => Logged::Delete(key..Key::from_bytes(&bytes[value]).ok()?),
    };
    Some((u64::from_be_bytes(*header.first_chunk()?), end, logged))
}
