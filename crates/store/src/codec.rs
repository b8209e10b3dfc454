//! Encodes records as the values of a store, and decodes them.
//!
//! A *chunk* is a run of MessagePack records, compressed as one LZ4 block that starts with its length. A chunk is
//! stored as one value, or as several if a record is very large. Each value ends with a byte that says what follows the
//! value, and then a CRC-32 of all its earlier bytes.

use std::iter::Peekable;

use rmp_serde::decode::Error::InvalidMarkerRead;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, Key, MAX_VALUE_BYTES, Result};

/// A chunk ends with the record that takes it past this size. Each chunk costs a sync, so the size is large enough for
/// the events of a few batches.
const CHUNK_BYTES: usize = 512 << 10;
/// The limit on a chunk's uncompressed size. It is many times the largest record, which is a pool's settings.
const MAX_CHUNK_BYTES: usize = 32 << 20;
/// An upper bound on LZ4's compression ratio. A block that claims a higher ratio is damaged.
const MAX_RATIO: usize = 256;
const TRAILER_BYTES: usize = 5;
/// Values that total fewer bytes than this are decoded on the calling thread.
const WORTH_A_THREAD: usize = 64 << 10;
/// How many threads decode chunks. Decoding a record takes longer than applying it, so one thread is not enough.
const DECODERS: usize = 2;
const CHUNKS_AHEAD: usize = 2;
/// Marks the end of a chunk's records. It is MessagePack's nil, which never encodes a record.
const END: u8 = 0xc0;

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
    /// Fails if the chunk is too large to be read back, so that it is never written.
    pub(crate) fn checked(self) -> Result<Self> {
        let too_large = || std::io::Error::other("a record is too large to store").into();
        self.is_readable.then_some(self).ok_or_else(too_large)
    }
}

/// Encodes one record, which must be small enough to fit in a single value.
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

/// A chunk that is still compressed.
struct Block {
    /// The compressed bytes. `None` if more values of the chunk are still to come.
    bytes: Option<Vec<u8>>,
    is_last: bool,
}

/// Turns stored values back into chunks. It must be given the values in order.
#[derive(Default)]
pub(crate) struct Decoder {
    /// The bytes so far of a chunk that spans several values.
    block: Vec<u8>,
}

impl Decoder {
    /// Decodes the values, on several threads if they are large, and passes the result for each to `take` in order.
    pub(crate) fn decode_each<T: DeserializeOwned + Send>(
        &mut self,
        values: Vec<(Key, Vec<u8>)>,
        mut take: impl FnMut(Key, Result<Chunk<T>>) -> Result<()>,
    ) -> Result<()> {
        if values.iter().map(|(_, value)| value.len()).sum::<usize>() < WORTH_A_THREAD {
            return values.iter().try_for_each(|(key, value)| take(*key, self.decode(value)));
        }
        let mut shares: [Vec<_>; DECODERS] = Default::default();
        for (at, (key, value)) in values.into_iter().enumerate() {
            shares[at % DECODERS].push((key, self.join(&value)));
        }
        std::thread::scope(|scope| {
            let decoded = shares.map(|blocks| {
                let (sender, decoded) = std::sync::mpsc::sync_channel(CHUNKS_AHEAD);
                let decode =
                    |(key, block): (Key, Result<Block>)| (key, block.and_then(Block::open));
                let mut chunks = blocks.into_iter().map(decode);
                scope.spawn(move || chunks.try_for_each(|chunk| sender.send(chunk).ok()));
                decoded
            });
            let mut chunks = decoded.iter().cycle().map_while(|decoded| decoded.recv().ok());
            chunks.try_for_each(|(key, chunk)| take(key, chunk))
        })
    }

    /// Decodes the next value. If a chunk spans several values, all its records are returned with the last of them.
    pub(crate) fn decode<T: DeserializeOwned>(&mut self, value: &[u8]) -> Result<Chunk<T>> {
        self.join(value)?.open()
    }

    fn join(&mut self, value: &[u8]) -> Result<Block> {
        let body = value.split_last_chunk().and_then(|(body, sum)| {
            (crc32fast::hash(body) == u32::from_le_bytes(*sum)).then(|| body.split_last())?
        });
        let (&follows, part) =
            body.ok_or_else(|| Error::Damaged("a checksum does not match".into()))?;
        self.block.extend_from_slice(part);
        let is_whole = follows != MORE_OF_THIS_CHUNK || self.block.len() > 2 * MAX_CHUNK_BYTES;
        let bytes = is_whole.then(|| std::mem::take(&mut self.block));
        Ok(Block { bytes, is_last: follows == NOTHING })
    }
}

impl Block {
    fn open<T: DeserializeOwned>(self) -> Result<Chunk<T>> {
        let mut chunk = Chunk { records: Vec::new(), is_last: self.is_last };
        let Some(bytes) = self.bytes else { return Ok(chunk) };
        let plain =
            unpack(&bytes).ok_or_else(|| Error::Damaged("a chunk cannot be unpacked".into()))?;
        let mut reader = rmp_serde::Deserializer::from_read_ref(&plain);
        let unreadable = |cause| Error::Damaged(format!("a record is unreadable: {cause}"));
        while let Some(record) = Option::deserialize(&mut reader).map_err(unreadable)? {
            chunk.records.push(record);
        }
        match Option::<T>::deserialize(&mut reader) {
            Err(InvalidMarkerRead(_)) => Ok(chunk),
            _ => Err(Error::Damaged("a record is empty".into())),
        }
    }
}

pub(crate) fn decode_one<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    let record = Decoder::default().decode(value)?.records.pop();
    record.ok_or_else(|| Error::Damaged("a record is missing".into()))
}

/// Decompresses a block, and appends [`END`]. The marker is needed because the MessagePack reader that borrows strings
/// cannot say how far it has read.
fn unpack(block: &[u8]) -> Option<Vec<u8>> {
    let (length, block) = lz4_flex::block::uncompressed_size(block).ok()?;
    let is_possible = length <= MAX_CHUNK_BYTES.min(MAX_RATIO * block.len());
    let mut plain = is_possible.then(|| vec![END; length + 1])?;
    let written = lz4_flex::block::decompress_into(block, &mut plain[..length]).ok()?;
    (written == length).then_some(plain)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn chunks_come_back_in_order_up_to_the_first_that_is_damaged() {
        let mut rng = StdRng::seed_from_u64(1);
        let numbers: Vec<u64> = (0..400_000).map(|_| rng.random()).collect();
        let (mut rest, mut values) = (numbers.iter().peekable(), Vec::new());
        while rest.peek().is_some() {
            values.extend(encode(&mut rest).values.into_iter().map(|it| (Key(0, 0, 0), it)));
        }
        let read = |values| {
            let mut read = Vec::<u64>::new();
            let take = |_, chunk: Result<Chunk<u64>>| chunk.map(|it| read.extend(it.records));
            (Decoder::default().decode_each(values, take).is_ok(), read)
        };
        assert!(values.len() > 2 * DECODERS && read(values.clone()) == (true, numbers.clone()));

        values[3].1[0] ^= 1;
        let (is_ok, read) = read(values);
        assert!(!is_ok && !read.is_empty() && numbers[..numbers.len() / 2].starts_with(&read));
    }

    #[test]
    fn a_stored_nil_does_not_pass_for_the_end() {
        let value = encode(&mut [Some(1), None, Some(2)].into_iter().peekable()).values.concat();
        assert!(matches!(Decoder::default().decode::<u8>(&value), Err(Error::Damaged(_))));
    }
}
