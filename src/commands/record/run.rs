//! Works out from a job's events when it ran. Time in the queue or waiting for a VM to boot is not recorded.

use std::time::Duration;

use fleetfit_core::Timestamp;
use fleetfit_proto::current::{Event, EventType, Job, JobState};

use crate::output::time;

/// A VM that is ready this soon, as a mock or a local one is, counts as ready at once. Its jobs then keep the
/// order in which they were placed, and a simulation of the recording makes the daemon's own decisions.
const NO_BOOT: Duration = Duration::from_secs(2);

pub(super) struct Run {
    pub(super) job: Job,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// No event has shown the job waiting or starting, so it may have begun to run before the daemon's history.
    Unknown,
    Queued,
    /// The job has been waiting for a VM to boot since this time.
    Booting(Timestamp),
    Started(Timestamp),
}

impl Run {
    pub(super) fn new(job: Job) -> Self {
        Self { job, stage: Stage::Unknown }
    }

    /// Advances the run by one event. `job` is the job's record in that event.
    pub(super) fn after(self, event: &Event, job: Job) -> Self {
        let now = at(event.event_time).unwrap_or_default();
        let stage = match (self.stage, job.state(), event.r#type()) {
            (Stage::Started(_), ..) => self.stage,
            (_, JobState::Waiting, _) if job.vm_id.is_empty() => Stage::Queued,
            (Stage::Booting(_), JobState::Waiting, _) => self.stage,
            (_, JobState::Waiting, _) => Stage::Booting(now),
            (Stage::Booting(since), JobState::Running | JobState::Released, _)
                if now - since < NO_BOOT =>
            {
                Stage::Started(since)
            }
            (.., EventType::JobPlaced | EventType::JobRunning) => Stage::Started(now),
            _ => self.stage,
        };
        Self { job, stage }
    }

    /// When the job began to run, or `None` if it has not run.
    pub(super) fn start(&self) -> Option<Timestamp> {
        let never_ran = matches!(self.job.state(), JobState::Waiting | JobState::Failed)
            || self.job.vm_id.is_empty();
        match self.stage {
            Stage::Started(start) => Some(start),
            Stage::Unknown if !never_ran => at(self.job.create_time),
            _ => None,
        }
    }

    pub(super) fn end(&self) -> Option<Timestamp> {
        at(self.job.end_time)
    }

    pub(super) fn is_older_than_history(&self) -> bool {
        self.stage == Stage::Unknown
    }
}

fn at(stamp: Option<prost_types::Timestamp>) -> Option<Timestamp> {
    time(stamp).map(|time| Timestamp::from_micros(time.as_microsecond()))
}
