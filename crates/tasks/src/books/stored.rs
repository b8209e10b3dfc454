//! Stores the state of tasks as the fleet's records, in MessagePack.
//!
//! | group | item | value |
//! |---|---|---|
//! | 0 | 0 | the hold after a restore, if there is one |
//! | a submission's serial | 0 | what was submitted |
//! | a submission's serial | a task's position + 1 | the task; one that has never changed has no record |

use fleetfit_core::{Fleet, RecordKey, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::classes::Classes;
use super::{Books, Submission, TaskKey};

pub(super) const LAYER: u8 = 1;
pub(super) const HOLD: RecordKey = RecordKey::new(LAYER, 0, 0);

pub(super) fn encode(record: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec(record).expect("records encode into memory")
}

pub(super) fn decode<T: DeserializeOwned>(key: RecordKey, bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes)
        .map_err(|cause| format!("the record of a task, {key:?}, cannot be read: {cause}"))
}

impl Books {
    /// Reads the state of tasks from a fleet's records, and checks it against the fleet's jobs.
    pub fn read(fleet: &Fleet) -> Result<Self, String> {
        let mut books = Self { classes: Classes::read(fleet)?, ..Self::default() };
        for record in fleet.records(LAYER) {
            let (key, bytes) = (record.key, &*record.value);
            let tasks = books.submissions.get(&key.group).map_or(0, |it| it.tasks().len() as u64);
            match key.item {
                _ if key == HOLD => books.hold = decode(key, bytes)?,
                0 => books.add(Submission::new(decode(key, bytes)?)),
                item if item <= tasks => {
                    let task = decode(key, bytes)?;
                    books.edit(TaskKey { serial: key.group, position: item as u32 - 1 }, |it| {
                        *it = task
                    });
                    books.unwritten.clear();
                }
                _ => {
                    return Err(format!("the record of a task, {key:?}, belongs to no submission"));
                }
            }
        }
        books.check_jobs(fleet).map(|()| books)
    }

    pub(super) fn add(&mut self, submission: Submission) {
        self.index.add(&submission, self.hold.covers(submission.given()));
        self.submissions.insert(submission.given().serial, Box::new(submission));
    }

    pub(super) fn write_changes(&mut self, fleet: &mut Fleet, now: Timestamp) {
        for key in std::mem::take(&mut self.unwritten) {
            let record = RecordKey::new(LAYER, key.serial, u64::from(key.position) + 1);
            fleet.put_record(record, encode(self.task(key)), now);
        }
    }

    /// Checks that each task's job is live, and is on the same VM as the task's attempt.
    fn check_jobs(&self, fleet: &Fleet) -> Result<(), String> {
        for (serial, key) in &self.index.jobs {
            let task = self.task(*key);
            let job = task.job_id().and_then(|id| fleet.job(id).ok());
            let job = job.filter(|job| job.serial == *serial && job.state.is_live());
            if job.is_none_or(|job| task.attempt().is_some_and(|attempt| attempt.vm != job.vm)) {
                let id = self.submissions[&key.serial].given().id_of(task.index);
                return Err(format!("task {id:?} and its job contradict each other"));
            }
        }
        Ok(())
    }
}
