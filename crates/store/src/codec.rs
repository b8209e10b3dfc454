//! A chunk is a run of MessagePack records as one LZ4 block after its length. It is stored as one
//! value, or as several if a record is very large. A value ends with a byte that says what follows it,
//! and a CRC-32 of all that.

use std::iter::Peekable;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Key, MAX_VALUE_BYTES, Result};

/// A chunk ends with the record that takes it past this size. Each costs a sync, so the events of a few batches fit.
const CHUNK_BYTES: usize = 512 << 10;
/// Many times the largest record, which is a pool's settings.
const MAX_CHUNK_BYTES: usize = 32 << 20;
/// LZ4 cannot shrink anything further than this.
const MAX_RATIO: usize = 256;
const TRAILER_BYTES: usize = 5;
/// Bytes of values.
const WORTH_A_THREAD: usize = 64 << 10;
const CHUNKS_AHEAD: usize = 8;

const MORE_CHUNKS: u8 = 0;
const NOTHING: u8 = 1;
const MORE_OF_THIS_CHUNK: u8 = 2;

pub(crate) struct Encoded<T> {
    pub(crate) values: Vec<Vec<u8>>,
    pub(crate) last_record: Option<T>,
    is_readable: bool,
}

/// Encodes as many records as make one chunk.
pub(crate) fn encode<T: Serialize>(records: &mut Peekable<impl Iterator<Item = T>>) -> Encoded<T> {
    let (mut plain, mut last_record) = (Vec::with_capacity(1024), None);
    while let Some(record) = records.next_if(|_| plain.len() < CHUNK_BYTES) {
        rmp_serde::encode::write(&mut plain, &record).expect("records encode into memory");
        last_record = Some(record);
    }
    let (mut block, mut values) = (lz4_flex::block::compress_prepend_size(&plain), Vec::new());
    while block.len() > MAX_VALUE_BYTES - TRAILER_BYTES {
        let rest = block.split_off(MAX_VALUE_BYTES - TRAILER_BYTES);
        values.push(seal(std::mem::replace(&mut block, rest), MORE_OF_THIS_CHUNK));
    }
    values.push(seal(block, if records.peek().is_some() { MORE_CHUNKS } else { NOTHING }));
    Encoded { values, last_record, is_readable: plain.len() <= MAX_CHUNK_BYTES }
}

impl<T> Encoded<T> {
    /// What could not be read back must not be written.
    pub(crate) fn checked(self) -> Result<Self> {
        let too_large = || std::io::Error::other("a record is too large to store").into();
        self.is_readable.then_some(self).ok_or_else(too_large)
    }
}

/// For a small record.
pub(crate) fn encode_one(record: &impl Serialize) -> Vec<u8> {
    encode(&mut [record].into_iter().peekable()).values.concat()
}

fn seal(mut value: Vec<u8>, follows: u8) -> Vec<u8> {
    value.push(follows);
    value.extend(crc32fast::hash(&value).to_le_bytes());
    value
}

pub(crate) struct Chunk<T> {
    pub(crate) records: Vec<T>,
    pub(crate) is_last: bool,
}

/// Takes values in order.
#[derive(Default)]
pub(crate) struct Decoder {
    /// The start of a chunk.
    block: Vec<u8>,
}

impl Decoder {
    /// Decoding takes about as long as applying, so many values are decoded on a second thread.
    pub(crate) fn decode_each<T: DeserializeOwned + Send>(
        &mut self,
        values: Vec<(Key, Vec<u8>)>,
        mut take: impl FnMut(Key, Result<Chunk<T>>) -> Result<()>,
    ) -> Result<()> {
        let is_little = values.iter().map(|(_, value)| value.len()).sum::<usize>() < WORTH_A_THREAD;
        let mut chunks = values.into_iter().map(|(key, value)| (key, self.decode(&value)));
        if is_little {
            return chunks.try_for_each(|(key, chunk)| take(key, chunk));
        }
        std::thread::scope(|scope| {
            let (sender, decoded) = std::sync::mpsc::sync_channel(CHUNKS_AHEAD);
            scope.spawn(move || chunks.try_for_each(|chunk| sender.send(chunk).ok()));
            decoded.into_iter().try_for_each(|(key, chunk)| take(key, chunk))
        })
    }

    /// A chunk has no records until its last value.
    pub(crate) fn decode<T: DeserializeOwned>(&mut self, value: &[u8]) -> Result<Chunk<T>> {
        let body = value.split_last_chunk().and_then(|(body, sum)| {
            (crc32fast::hash(body) == u32::from_le_bytes(*sum)).then(|| body.split_last())?
        });
        let (&follows, part) =
            body.ok_or_else(|| Error::Damaged("a checksum does not match".into()))?;
        self.block.extend_from_slice(part);
        if follows == MORE_OF_THIS_CHUNK && self.block.len() <= 2 * MAX_CHUNK_BYTES {
            return Ok(Chunk { records: Vec::new(), is_last: false });
        }
        let plain = unpack(&self.block)
            .ok_or_else(|| Error::Damaged("a chunk cannot be unpacked".into()))?;
        self.block.clear();
        let (mut records, mut rest) = (Vec::new(), &plain[..]);
        let mut reader = rmp_serde::Deserializer::new(&mut rest);
        while !reader.get_ref().is_empty() {
            let record = T::deserialize(&mut reader);
            records.push(
                record
                    .map_err(|cause| Error::Damaged(format!("a record is unreadable: {cause}")))?,
            );
        }
        Ok(Chunk { records, is_last: follows == NOTHING })
    }
}

pub(crate) fn decode_one<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    Decoder::default()
        .decode(value)?
        .records
        .pop()
        .ok_or_else(|| Error::Damaged("a record is missing".into()))
}

fn unpack(block: &[u8]) -> Option<Vec<u8>> {
    let (length, block) = lz4_flex::block::uncompressed_size(block).ok()?;
    let is_possible = length <= MAX_CHUNK_BYTES.min(MAX_RATIO * block.len());
    is_possible.then(|| lz4_flex::block::decompress(block, length).ok())?
}
