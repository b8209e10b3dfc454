//! The roster as the fleet's records, in MessagePack.
//!
//! | group | item | value |
//! |---|---|---|
//! | 0 | 0 | the kinds |
//! | 0 | 1 | the lanes |
//! | the serial of a server's task | 0 | the server, with its claim |

use fleetfit_core::{Fleet, RecordKey};
use fleetfit_tasks::Books;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Roster;
use crate::Scope;

const LAYER: u8 = 2;
const KINDS: RecordKey = RecordKey::new(LAYER, 0, 0);
const LANES: RecordKey = RecordKey::new(LAYER, 0, 1);

fn put(key: RecordKey, record: &impl Serialize, scope: &mut Scope) {
    let bytes = rmp_serde::to_vec(record).expect("records encode into memory");
    scope.fleet.put_record(key, bytes, scope.now);
}

fn decode<T: DeserializeOwned>(key: RecordKey, bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes)
        .map_err(|cause| format!("the record of a server, {key:?}, cannot be read: {cause}"))
}

impl Roster {
    /// Reads the roster from a fleet's records, and checks it against the tasks. The first [`Roster::settle`] then
    /// learns each server's state from its task.
    pub fn read(fleet: &Fleet, books: &mut Books) -> Result<Self, String> {
        let mut roster = Self::default();
        for record in fleet.records(LAYER) {
            let (key, bytes) = (record.key, &*record.value);
            match key {
                KINDS => roster.kinds = decode(key, bytes)?,
                LANES => roster.lanes = decode(key, bytes)?,
                _ if books.warm(key.group).is_none() => {
                    return Err(format!("the record of a server, {key:?}, belongs to no task"));
                }
                _ => _ = roster.members.insert(key.group, decode(key, bytes)?),
            }
        }
        books.keep_shared_inputs(roster.builds().filter_map(|build| build.inputs()));
        Ok(roster)
    }

    /// Stores the kinds and the lanes, and has the files of builds that none of them uses deleted.
    pub(super) fn write_settings(&self, scope: &mut Scope) {
        put(KINDS, &self.kinds, scope);
        put(LANES, &self.lanes, scope);
        scope.books.keep_shared_inputs(self.builds().filter_map(|build| build.inputs()));
    }

    pub(super) fn write_member(&self, serial: u64, scope: &mut Scope) {
        let key = RecordKey::new(LAYER, serial, 0);
        match self.members.get(&serial) {
            Some(member) => put(key, member, scope),
            None => scope.fleet.erase_records(LAYER, serial, scope.now),
        }
    }
}
