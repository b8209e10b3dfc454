//! A store that lasts as long as the process, for simulation and tests.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;

use crate::{Key, Result, Store};

#[derive(Debug, Default)]
pub struct MemoryStore(Mutex<BTreeMap<Key, Vec<u8>>>);

#[async_trait::async_trait]
impl Store for MemoryStore {
    async fn put(&self, key: Key, value: Vec<u8>) -> Result<()> {
        self.0.lock().insert(key, value);
        Ok(())
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let (mut entries, mut total) = (Vec::new(), 0);
        for (key, value) in self.0.lock().range(range) {
            entries.push((*key, value.clone()));
            total += value.len();
            if total >= bytes {
                break;
            }
        }
        Ok(entries)
    }

    async fn delete(&self, range: Range<Key>) -> Result<()> {
        self.0.lock().extract_if(range, |_, _| true).for_each(drop);
        Ok(())
    }
}
