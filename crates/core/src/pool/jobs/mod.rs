//! A pool's live jobs, ordered by serial. They are kept in pages that clones share, so taking a snapshot copies no job.
//!
//! Serials only rise, so pages fill completely. A general-purpose persistent tree would leave its nodes half empty, and
//! take twice the memory.

mod compact;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use smallvec::SmallVec;

pub(crate) use compact::{LiveJob, SharedJob};

use super::visits::Visits;
use crate::Job;
use crate::inconsistent::{Checked, ensure};

/// The jobs in a full page. With its `Arc`, such a page fills an allocation of 1,024 bytes.
const PAGE_JOBS: usize = 62;

/// Jobs with their serials, in order. A page is never empty.
type Page = SmallVec<[(u64, SharedJob); PAGE_JOBS]>;

#[derive(Clone, Debug, Default)]
pub(crate) struct LiveJobs {
    /// Each page's key is no greater than its first serial, and greater than every serial of the page before.
    pages: BTreeMap<u64, Arc<Page>>,
    len: usize,
    visits: Visits,
}

/// Where the serial is in the page, or would go. Counting is quicker here than a binary search, since
/// the processor can fetch the whole page from memory at once.
fn find(page: &Page, serial: u64) -> Result<usize, usize> {
    let at = page.iter().filter(|(own, _)| *own < serial).count();
    if page.get(at).is_some_and(|(own, _)| *own == serial) { Ok(at) } else { Err(at) }
}

impl LiveJobs {
    pub(crate) fn get(&self, serial: u64) -> Option<Job> {
        self.visits.add(1);
        let (_, page) = self.pages.range(..=serial).next_back()?;
        Some(page[find(page, serial).ok()?].1.whole())
    }

    /// The record of a job that is known to be live.
    pub(crate) fn whole(&self, serial: u64) -> Job {
        self.get(serial).expect("the job is live")
    }

    /// Adds a job, or replaces its record and returns the old one.
    pub(crate) fn insert(&mut self, job: &SharedJob) -> Option<SharedJob> {
        self.visits.add(1);
        let entry = (job.serial, job.clone());
        let page = self.pages.range_mut(..=job.serial).next_back();
        match page.map(|(_, page)| (find(page, job.serial), page)) {
            Some((Ok(at), page)) => {
                return Some(std::mem::replace(&mut Arc::make_mut(page)[at], entry).1);
            }
            Some((Err(at), page)) if at < PAGE_JOBS.max(page.len()) => {
                Arc::make_mut(page).insert(at, entry)
            }
            _ => _ = self.pages.insert(job.serial, Arc::new(Page::from_iter([entry]))),
        }
        self.len += 1;
        None
    }

    pub(crate) fn remove(&mut self, serial: u64) -> Option<SharedJob> {
        self.visits.add(1);
        let mut pages = self.pages.range_mut(..=serial).rev();
        let (&start, page) = pages.next()?;
        let at = find(page, serial).ok()?;
        let page = Arc::make_mut(page);
        let (_, job) = page.remove(at);
        self.len -= 1;
        // A page that has thinned out is merged into the page before, if all its jobs fit there.
        if page.len() < PAGE_JOBS * 2 / 3
            && let Some((_, before)) =
                pages.next().filter(|(_, it)| it.len() + page.len() <= PAGE_JOBS)
        {
            Arc::make_mut(before).append(page);
        }
        if page.is_empty() {
            self.pages.remove(&start);
        }
        Some(job)
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The jobs with their serials, oldest first.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &(u64, SharedJob)> {
        self.pages.values().flat_map(|page| page.iter()).inspect(|_| self.visits.add(1))
    }

    /// The serials of the jobs, oldest first. This is far quicker than reading each job.
    pub(crate) fn serials(&self) -> impl Iterator<Item = u64> {
        self.pages.values().flat_map(|page| page.iter().map(|(serial, _)| *serial))
    }

    pub(crate) fn visits(&self) -> u64 {
        self.visits.total()
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = Job> {
        self.iter().map(|(_, job)| job.whole())
    }

    pub(crate) fn after(&self, serial: u64) -> impl Iterator<Item = Job> {
        let first = self.pages.range(..=serial).next_back().map(|(start, _)| *start);
        let pages =
            self.pages.range((first.map_or(Bound::Unbounded, Bound::Included), Bound::Unbounded));
        let jobs = pages.flat_map(|(_, page)| page.iter());
        jobs.skip_while(move |(own, _)| *own <= serial).map(|(_, job)| job.whole())
    }

    /// Checks that the pages are in order, and hold as many jobs as were counted.
    pub(crate) fn verify(&self) -> Checked {
        let is_sorted = self.iter().is_sorted_by(|a, b| a.0 < b.0);
        ensure!(is_sorted && self.iter().count() == self.len, "the live jobs are out of order");
        Ok(())
    }

    /// The jobs, oldest first. Each page is freed once it has been read.
    pub(crate) fn into_values(self) -> impl Iterator<Item = Job> {
        self.pages.into_values().flat_map(|page| (0..page.len()).map(move |at| page[at].1.whole()))
    }
}

impl PartialEq for LiveJobs {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{Epoch, Fleet, JobId, JobSpec, PoolSpec, Timestamp, VmType};

    #[test]
    fn agrees_with_a_map_and_leaves_its_copies_alone() {
        let (mut fleet, now, one) =
            (Fleet::default(), Timestamp::default(), || "cpu=1".parse().unwrap());
        fleet.begin("f", Epoch(0), now);
        fleet.configure(&[PoolSpec::new("p", [VmType::new("t", one())])], now).unwrap();
        let model = fleet.place(JobSpec::new(JobId::new("a").unwrap(), one()), now).unwrap();

        let (mut rng, mut jobs, mut map) =
            (StdRng::seed_from_u64(1), LiveJobs::default(), BTreeMap::new());
        let mut copies = Vec::new();
        for step in 1..20_000 {
            let any = rng.random_range(0..step);
            if rng.random_bool(if step / 4000 % 2 == 0 { 0.7 } else { 0.2 }) {
                let serial = if rng.random_bool(0.9) { step } else { any };
                let job = Job { serial, priority: step as i32, ..Job::clone(&model) };
                let old = jobs.insert(&SharedJob::new(LiveJob::new(&job, None)));
                assert_eq!(old.map(|old| old.whole()), map.insert(serial, job));
            } else {
                let serial =
                    map.range(any..).next().filter(|_| step % 9 > 0).map_or(any, |it| *it.0);
                assert_eq!(jobs.remove(serial).map(|old| old.whole()), map.remove(&serial));
            }
            assert_eq!((jobs.len(), jobs.get(any).as_ref()), (map.len(), map.get(&any)));
            assert!(
                jobs.after(any).take(3).eq(map.range(any + 1..).map(|it| it.1.clone()).take(3))
            );
            copies.extend((step % 1000 == 0).then(|| (jobs.clone(), map.clone())));
        }
        for (jobs, map) in copies {
            assert!(
                jobs.pages.len() <= 2 + jobs.len() / 10,
                "{} pages for {}",
                jobs.pages.len(),
                jobs.len()
            );
            assert!(jobs.into_values().eq(map.into_values()));
        }
    }
}
