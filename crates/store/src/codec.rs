//! A chunk is a run of MessagePack records, a byte that says whether it is the last of its
//! sequence, and a CRC-32 of both.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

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
    let (flag, mut rest) =
        body.ok_or_else(|| Error::Damaged("a checksum does not match".into()))?;
    let mut records = Vec::new();
    let mut reader = rmp_serde::Deserializer::new(&mut rest);
    while !reader.get_ref().is_empty() {
        let record = T::deserialize(&mut reader);
        records.push(
            record.map_err(|cause| Error::Damaged(format!("a record is unreadable: {cause}")))?,
        );
    }
    Ok(Chunk { records, is_last: *flag == 1 })
}
