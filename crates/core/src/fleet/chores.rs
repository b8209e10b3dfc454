//! Carries out the chores that a pool's planners find.

use super::Fleet;
use crate::pool::{Choice, Chore};
use crate::{Job, Name, Note, Timestamp};

impl Fleet {
    /// Every command that changes a pool ends here, so a VM closes in the same step that empties it.
    pub(super) fn do_chores(&mut self, pool: usize, now: Timestamp) {
        self.replan(pool, now);
        self.retry_stranded(pool, now);
        while let Some(chore) = self.pools[pool].next_chore(now) {
            match chore {
                Chore::Drain(vm, reason) => self.mark_draining(pool, vm, reason, now),
                Chore::PlaceAgain(serial, vm) => {
                    let job = self.view(pool, now).jobs.whole(serial);
                    let job = Job { reason: "a ready VM had room for it".into(), ..job };
                    self.reassign(pool, job, Choice::Existing(vm), now);
                }
                Chore::Dequeue(serial, choice) => {
                    let job = self.view(pool, now).jobs.whole(serial);
                    let forecast = self.view(pool, now).forecast(&job.spec);
                    let job = Job { reason: Note::default(), forecast, ..job };
                    self.reassign(pool, job, choice, now);
                }
                Chore::GiveWay(empty, job) => self.give_way(pool, &empty, &job, now),
                Chore::Vacate(vm, places) => {
                    let why = Name::from(format!("{vm} can close once its jobs have moved"));
                    for (serial, to) in places {
                        self.begin_move(pool, serial, Choice::Existing(to), Some(why.clone()), now);
                    }
                }
                Chore::Evacuate(serial, choice) => self.begin_move(pool, serial, choice, None, now),
                Chore::Ask(serial) => self.ask_to_move(pool, serial, now),
                Chore::CallOff(serial, why) => self.call_off(pool, serial, why, now),
                Chore::Close(vm) => self.close(pool, vm, None, now),
                Chore::Open(offer, job) => _ = self.open_vm(pool, offer, &job, now),
            }
        }
    }
}
