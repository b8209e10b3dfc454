//! Read-only queries about tasks. Each does a bounded amount of work, however many tasks there are.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fleetfit_core::{Fleet, Labels, Name, Quoted, Reason};
use tokio::sync::Notify;

use super::{Books, Submitted, TaskKey};
use crate::error::Result;
use crate::{Cause, Counts, ErrorKind, State, Task};

/// The most tasks that one page of a listing looks at. A submission that is skipped whole counts as one.
const SEARCHED: usize = 4096;
/// A task's *place* in a listing is one number: its submission's serial, followed by its position in this many bits.
const POSITION_BITS: u32 = 20;

/// The tasks that an id names.
pub(super) struct Named<'a> {
    /// The id, without the `@tag` that an exact id ends with.
    pub(super) id: &'a str,
    pub(super) serial: u64,
    pub(super) positions: Range<u32>,
    /// Whether the id names a single task, and not an array.
    pub(super) is_one: bool,
}

#[derive(Clone)]
#[non_exhaustive]
pub struct TaskView {
    pub id: String,
    pub given: Arc<Submitted>,
    /// The task's record. While the task waits, its `reason` says what it waits for.
    pub task: Task,
    /// The task's place in the order of all tasks, after which a listing can resume.
    pub place: u64,
}

/// The state of the task or array that an id names.
#[derive(Clone)]
#[non_exhaustive]
pub struct Summary {
    pub id: String,
    pub given: Arc<Submitted>,
    pub counts: Counts,
    /// The task itself. `None` if the id names an array.
    pub task: Option<TaskView>,
    /// What keeps the tasks from starting, if they are not just waiting their turn.
    pub obstacle: Option<String>,
    /// Whether this call created the submission, as opposed to repeating or querying it.
    pub is_new: bool,
}

impl Summary {
    /// The id with its submission's tag, so that it can never mean a later submission of the same name.
    pub fn exact_id(&self) -> String {
        self.given.exact(&self.id)
    }
}

#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Filter {
    /// A task's id or an array's name. Empty means all tasks.
    pub id: String,
    /// The states to list. Empty means any state.
    pub states: Vec<State>,
    pub labels: Labels,
}

#[non_exhaustive]
pub struct Listing {
    pub tasks: Vec<TaskView>,
    /// The place of the last task that was looked at, where the next page resumes. `None` if there are no more.
    pub more_after: Option<u64>,
}

#[non_exhaustive]
pub struct Readings {
    pub counts: Counts,
    pub stored_bytes: u64,
    /// Whether no attempt can begin, because the store is full or does not work.
    pub is_paused: bool,
    /// How many attempts have ended with each cause since this daemon began to lead.
    pub ends: BTreeMap<Cause, u64>,
}

impl Books {
    pub(super) fn find<'a>(&self, id: &'a str) -> Result<Named<'a>> {
        self.find_for(id, &Name::default())
    }

    /// Returns the exact form of an id (`id@tag`), and the team of its tasks. If `team` is not empty, other teams'
    /// tasks are not found.
    pub fn resolve(&self, id: &str, team: &Name) -> Result<(String, Name)> {
        let Named { id, serial, .. } = self.find_for(id, team)?;
        let given = self.submissions[&serial].given();
        Ok((given.exact(id), given.request.job.team().clone()))
    }

    fn find_for<'a>(&self, id: &'a str, team: &Name) -> Result<Named<'a>> {
        let (id, tag) = id.split_once('@').map_or((id, None), |(id, tag)| (id, Some(tag)));
        let whole = || {
            let submission = &self.submissions[self.index.names.get(id)?];
            let (given, tasks) = (submission.given(), submission.tasks().len() as u32);
            Some(Named {
                id,
                serial: given.serial,
                positions: 0..tasks,
                is_one: given.request.array.is_none(),
            })
        };
        let one = || {
            let (name, index) = id.rsplit_once('.')?;
            let (submission, index) =
                (&self.submissions[self.index.names.get(name)?], index.parse().ok()?);
            let at =
                submission.tasks().binary_search_by_key(&index, |task| task.index).ok()? as u32;
            let given = submission.given();
            (given.id_of(index) == id).then_some(Named {
                id,
                serial: given.serial,
                positions: at..at + 1,
                is_one: true,
            })
        };
        let is_meant = |it: &Named| {
            let given = self.submissions[&it.serial].given();
            tag.is_none_or(|tag| tag == given.tag()) && is_seen_by(team, given)
        };
        whole().or_else(one).filter(is_meant).ok_or_else(|| {
            ErrorKind::NotFound.error(match tag {
                Some(tag) if tag.contains('-') => {
                    format!("that is the id of an attempt's job; its task is {}", Quoted(id))
                }
                Some(_) => format!("task {} has been forgotten, or has expired", Quoted(id)),
                None => format!(
                    "there is no task {}; it was never submitted, or has expired",
                    Quoted(id)
                ),
            })
        })
    }

    pub(crate) fn summary(&self, id: &str, fleet: &Fleet) -> Result<Summary> {
        let Named { id, serial, positions, is_one } = self.find(id)?;
        let submission = &self.submissions[&serial];
        let task = is_one.then(|| self.view(TaskKey { serial, position: positions.start }, fleet));
        let mut counts = if is_one { Counts::default() } else { submission.counts() };
        task.iter().for_each(|view| counts.add(view.task.state, 1));
        let obstacle = self.obstacle(submission.given()).filter(|_| !counts.have_all_ended());
        Ok(Summary {
            id: id.into(),
            given: submission.given().clone(),
            counts,
            task,
            obstacle,
            is_new: false,
        })
    }

    /// The newest submissions, newest first. If `team` is not empty, only that team's.
    pub(crate) fn newest(&self, team: &Name, most: usize, fleet: &Fleet) -> Vec<Summary> {
        let searched = self.submissions.values().rev().take(8 * SEARCHED);
        let newest = searched.filter(|it| is_seen_by(team, it.given())).take(most);
        newest.filter_map(|submission| self.summary(&submission.given().name, fleet).ok()).collect()
    }

    /// Returns a `Notify` that fires once all the tasks that an id names have ended.
    pub(crate) fn await_end(&mut self, id: &str) -> Result<Arc<Notify>> {
        let Named { serial, positions, is_one, .. } = self.find(id)?;
        Ok(self.news.await_end(serial, is_one.then_some(positions.start)))
    }

    /// Up to `most` tasks whose places are above `after`, in the order of their submission.
    pub(crate) fn list(
        &self,
        filter: &Filter,
        after: u64,
        most: usize,
        fleet: &Fleet,
    ) -> Result<Listing> {
        let named = (!filter.id.is_empty()).then(|| self.find(&filter.id)).transpose()?;
        let (serials, positions) =
            named.map_or((0..u64::MAX, 0..u32::MAX), |it| (it.serial..it.serial + 1, it.positions));
        let is_wanted = |state| filter.states.is_empty() || filter.states.contains(&state);
        let (mut tasks, mut searched) = (Vec::new(), 0);
        let first = (after >> POSITION_BITS).clamp(serials.start, serials.end);
        for (&serial, submission) in self.submissions.range(first..serials.end) {
            let end = positions.end.min(submission.tasks().len() as u32);
            let may_match = submission.given().request.job.labels.matches(&filter.labels)
                && State::ALL.iter().any(|it| is_wanted(*it) && submission.counts().of(*it) > 0);
            // If nothing in a submission can match, visit only its last task. The page then moves past the submission.
            let start = if may_match { positions.start } else { end - 1 };
            let seen = (after.saturating_add(1))
                .saturating_sub(serial << POSITION_BITS)
                .min(end.into()) as u32;
            for key in (start.max(seen)..end).map(|position| TaskKey { serial, position }) {
                if may_match && is_wanted(self.task(key).state) {
                    tasks.push(self.view(key, fleet));
                }
                searched += 1;
                if tasks.len() == most || searched == SEARCHED {
                    return Ok(Listing { tasks, more_after: Some(place_of(key)) });
                }
            }
        }
        Ok(Listing { tasks, more_after: None })
    }

    pub fn readings(&self) -> Readings {
        let (counts, stored_bytes) = (self.index.counts, self.index.stored_bytes);
        let is_paused = self.is_store_full() || self.pause.store_trouble.is_some();
        Readings { counts, stored_bytes, is_paused, ends: self.ends.clone() }
    }

    fn view(&self, key: TaskKey, fleet: &Fleet) -> TaskView {
        let (submission, mut task) = (&self.submissions[&key.serial], self.task(key).clone());
        let given = submission.given().clone();
        let job = task.job_id().and_then(|id| fleet.job(id).ok());
        let waits_for = match job {
            _ if task.state.has_ended() => None,
            _ if task.is_cancelling => Some("it is being cancelled".into()),
            Some(_) if task.attempt().is_some() && self.hold.covers(&given) => {
                self.obstacle(&given)
            }
            Some(_) if task.attempt().is_some() && task.warmth.is_some() => None,
            Some(_) if task.attempt().is_some() => (self.pause.store_trouble.as_ref())
                .map(|trouble| format!("its log and outputs must wait on its VM while {trouble}")),
            Some(job) if job.is_queued() => fleet.why_waiting(&job),
            Some(job) => {
                fleet.why_waiting(&job).or(Some(format!("it waits for {} to boot", job.vm)))
            }
            None if submission.placeable() == 0 && self.obstacle(&given).is_none() => {
                Some(format!("at most {} of its array run at once", given.request.max_parallel))
            }
            None => self.obstacle(&given).or(Some("it waits behind earlier tasks".into())),
        };
        task.reason = waits_for.map_or(task.reason, Into::into);
        TaskView { id: given.id_of(task.index), given, task, place: place_of(key) }
    }

    fn obstacle(&self, given: &Submitted) -> Option<String> {
        let pool = &given.request.job.pool;
        if self.hold.covers(given) {
            Some(format!("tasks are held after a restore, until `fleetfit lift {pool}`"))
        } else if given.request.warm.is_some() {
            None
        } else if matches!(
            self.pause.refusing.get(&(pool.clone(), given.request.job.team().clone())),
            Some((Reason::PoolShutDown, _))
        ) {
            Some(format!(
                "no task starts while its pool is shut down, until `fleetfit resume {pool}`"
            ))
        } else if self.is_store_full() {
            Some("no task starts while logs and files fill tasks.max_total; raise it, or `fleetfit forget` a task or a whole array that has ended".into())
        } else {
            self.pause
                .store_trouble
                .as_ref()
                .map(|trouble| format!("no task starts while {trouble}"))
        }
    }
}

/// Whether a team may see a submission. A caller with no team sees everything.
fn is_seen_by(team: &Name, given: &Submitted) -> bool {
    team.is_empty() || team == given.request.job.team()
}

fn place_of(key: TaskKey) -> u64 {
    key.serial << POSITION_BITS | u64::from(key.position)
}
