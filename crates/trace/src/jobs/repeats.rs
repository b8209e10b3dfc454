//! Recognises a job that an export lists twice, as it does on pages that overlap.

use std::hash::{BuildHasher, Hash};
use std::ops::Range;

use fleetfit_core::Timestamp;
use foldhash::HashMap;
use foldhash::quality::FixedState;

/// What two listings of one job have in common.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    hash: u64,
    /// Whether equal hashes prove that two listings are one job. If not, their classes and ends must also agree.
    is_certain: bool,
}

#[derive(Default)]
pub(super) struct Repeats(HashMap<u64, Listing>);

struct Listing {
    departure: Option<Timestamp>,
    /// The indexes of the job's parts among the trace's jobs.
    jobs: Range<u32>,
}

impl Identity {
    /// An identity that other jobs might share, such as an id and a start time. Two clusters can each
    /// have a job 7 that started at noon.
    pub(crate) fn likely(key: impl Hash) -> Self {
        Self { hash: hash(key), is_certain: false }
    }

    pub(crate) fn certain(key: impl Hash) -> Self {
        Self { hash: hash(key), is_certain: true }
    }
}

impl Repeats {
    /// The key under which this job is recorded, and under which an earlier listing of it would be found.
    pub(super) fn key(
        &self,
        identity: Identity,
        class: Option<&str>,
        end: Option<Timestamp>,
    ) -> u64 {
        if identity.is_certain {
            return identity.hash;
        }
        let key = hash((identity.hash, class));
        match self.0.get(&key).and_then(|earlier| earlier.departure).zip(end) {
            Some((earlier, own)) if earlier != own => hash((key, own.micros())),
            _ => key,
        }
    }

    pub(super) fn note(&mut self, key: u64, departure: Option<Timestamp>, jobs: Range<u32>) {
        self.0.insert(key, Listing { departure, jobs });
    }

    /// Returns `None` if the job has not been listed before. Otherwise returns the indexes of its parts if the earlier
    /// listing was unfinished, or an empty range if it was finished.
    pub(super) fn repeat(&mut self, key: u64, departure: Option<Timestamp>) -> Option<Range<u32>> {
        let earlier = self.0.get_mut(&key)?;
        let unfinished = if earlier.departure.is_none() { earlier.jobs.clone() } else { 0..0 };
        earlier.departure = earlier.departure.or(departure);
        Some(unfinished)
    }
}

pub(crate) fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}
