//! Keeps the [records](crate::Record) of the layers above placement.

use std::sync::Arc;

use super::Fleet;
use crate::{Change, Name, PoolChange, Record, RecordKey, Timestamp};

/// Every record, by key. A snapshot shares the whole map, so taking one copies nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Records(imbl::OrdMap<RecordKey, Arc<Record>>);

impl Records {
    pub(super) fn put(&mut self, record: Arc<Record>) {
        self.0.insert(record.key, record);
    }

    pub(super) fn erase(&mut self, layer: u8, group: u64) {
        let all = RecordKey::new(layer, group, 0)..=RecordKey::new(layer, group, u64::MAX);
        let keys: Vec<_> = self.0.range(all).map(|(key, _)| *key).collect();
        keys.iter().for_each(|key| drop(self.0.remove(key)));
    }

    pub(super) fn into_values(self) -> impl Iterator<Item = Arc<Record>> + Send {
        self.0.into_iter().map(|(_, record)| record)
    }
}

impl Fleet {
    /// Stores a record, replacing any that has the same key. Watchers are not told.
    pub fn put_record(&mut self, key: RecordKey, value: Vec<u8>, now: Timestamp) {
        let record = Arc::new(Record { key, value: value.into() });
        self.emit(Change::Pool(Name::default(), PoolChange::Recorded(record)), now);
    }

    /// Removes every record of a group.
    pub fn erase_records(&mut self, layer: u8, group: u64, now: Timestamp) {
        self.emit(Change::Pool(Name::default(), PoolChange::Erased(layer, group)), now);
    }

    /// A layer's records, in the order of their keys.
    pub fn records(&self, layer: u8) -> impl Iterator<Item = &Record> {
        let all = RecordKey::new(layer, 0, 0)..=RecordKey::new(layer, u64::MAX, u64::MAX);
        self.records.0.range(all).map(|(_, record)| &**record)
    }
}
