//! A chunk is a run of MessagePack records as one LZ4 block after its length, a byte that says whether
//! the chunk is the last of its sequence, and a CRC-32 of all that.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, MAX_VALUE_BYTES, Result};

/// A chunk ends with the record that takes it past this size.
const CHUNK_BYTES: usize = 128 << 10;

/// Encodes as many records as make one chunk. The last of them is returned too.
pub(crate) fn encode<T: Serialize>(
    records: &mut std::iter::Peekable<impl Iterator<Item = T>>,
) -> (Vec<u8>, Option<T>) {
    let (mut bytes, mut last) = (Vec::with_capacity(1024), None);
    while let Some(record) = records.next_if(|_| bytes.len() < CHUNK_BYTES) {
        rmp_serde::encode::write(&mut bytes, &record).expect("records encode into memory");
        last = Some(record);
    }
    let mut bytes = lz4_flex::block::compress_prepend_size(&bytes);
    bytes.push(records.peek().is_none().into());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    (bytes, last)
}

pub(crate) struct Chunk<T> {
    pub(crate) records: Vec<T>,
    pub(crate) is_last: bool,
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<Chunk<T>> {
    let body = bytes.split_last_chunk().and_then(|(body, sum)| {
        (crc32fast::hash(body) == u32::from_le_bytes(*sum)).then(|| body.split_last())?
    });
    let (flag, block) = body.ok_or_else(|| Error::Damaged("a checksum does not match".into()))?;
    let within_limit = |(length, _): &(usize, _)| *length <= MAX_VALUE_BYTES;
    let block = lz4_flex::block::uncompressed_size(block).ok().filter(within_limit);
    let plain = block.and_then(|(length, block)| lz4_flex::block::decompress(block, length).ok());
    let plain = plain.ok_or_else(|| Error::Damaged("a chunk cannot be unpacked".into()))?;
    let (mut records, mut rest) = (Vec::new(), &plain[..]);
    let mut reader = rmp_serde::Deserializer::new(&mut rest);
    while !reader.get_ref().is_empty() {
        let record = T::deserialize(&mut reader);
        records.push(
            record.map_err(|cause| Error::Damaged(format!("a record is unreadable: {cause}")))?,
        );
    }
    Ok(Chunk { records, is_last: *flag == 1 })
}
