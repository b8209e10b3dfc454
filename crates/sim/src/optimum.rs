//! The exact optimum, which Tang, Li, Ren and Cai call `OPT_total`: the VM time of a packer that may
//! repack every job at every moment.
//!
//! Finding it means solving an exact bin-packing problem for each stretch of time. That is NP-hard, so
//! the search has a budget.

use std::collections::{BTreeMap, HashMap};

use fleetfit_core::{Resources, Timestamp, seconds};

use fleetfit_trace::{Step, Trace};

const MAX_JOBS: usize = 5000;
/// How many times the search may try a job in a VM, over the whole trace. This is about a second's work.
const BUDGET: u64 = 50_000_000;

/// The least possible VM time for a trace, in VM-seconds. `None` if the trace is too large or too hard to
/// solve exactly.
pub fn optimum(trace: &Trace, capacity: &Resources) -> Option<f64> {
    if trace.jobs.len() > MAX_JOBS {
        return None;
    }
    let vector =
        |of: &Resources| capacity.iter().map(|(name, _)| of.get(name).millis()).collect::<Vec<_>>();
    let sizes: Vec<_> = trace.demands.iter().map(vector).collect();
    let mut search = Search { capacity: vector(capacity), budget: BUDGET };
    // How many jobs of each demand are active, and the answers so far for such mixes.
    let (mut active, mut solved) = (BTreeMap::<u32, usize>::new(), HashMap::new());
    let (mut total, mut last) = (0, Timestamp::MAX);
    for (now, step) in trace.steps() {
        if now > last {
            if !solved.contains_key(&active) {
                let jobs = active
                    .iter()
                    .flat_map(|(demand, count)| vec![&sizes[*demand as usize][..]; *count]);
                solved.insert(active.clone(), search.fewest_vms(jobs.collect())?);
            }
            total += u128::from(now.micros_since(last)) * solved[&active] as u128;
        }
        last = now;
        match step {
            Step::Arrive(job) => *active.entry(trace.jobs[job].demand).or_default() += 1,
            Step::Depart(job) => *active.entry(trace.jobs[job].demand).or_default() -= 1,
        }
        active.retain(|_, count| *count > 0);
    }
    Some(seconds(total))
}

struct Search {
    capacity: Vec<u64>,
    budget: u64,
}

impl Search {
    fn fewest_vms(&mut self, mut jobs: Vec<&[u64]>) -> Option<usize> {
        let share = |job: &[u64]| {
            job.iter()
                .zip(&self.capacity)
                .map(|(need, all)| *need as f64 / *all as f64)
                .sum::<f64>()
        };
        jobs.sort_by(|a, b| share(b).total_cmp(&share(a)).then(b.cmp(a)));
        // The VMs must hold the total, and no two jobs over half a VM can share one.
        let at_least = |(resource, all): (usize, &u64)| {
            let total: u128 = jobs.iter().map(|job| u128::from(job[resource])).sum();
            let large = jobs.iter().filter(|job| job[resource] > all / 2).count();
            large.max(total.div_ceil(u128::from(*all)) as usize)
        };
        let mut vms = self.capacity.iter().enumerate().map(at_least).max().unwrap_or(0);
        while !self.packs(&jobs, vms)? {
            vms += 1;
        }
        Some(vms)
    }

    /// Whether the jobs fit in this many VMs, or `None` if the budget runs out. It backtracks over the VM of each job,
    /// largest job first, so its first attempt is First Fit Decreasing.
    fn packs(&mut self, jobs: &[&[u64]], vms: usize) -> Option<bool> {
        let mut rooms = vec![self.capacity.clone(); vms];
        let (mut chosen, mut next) = (Vec::new(), 0);
        while let Some(job) = jobs.get(chosen.len()) {
            // Swapping two equal jobs, or two VMs with equal room, gives nothing new.
            let repeats = chosen.last().filter(|_| jobs[chosen.len() - 1] == *job);
            let first = repeats.copied().unwrap_or(0);
            let fits = |vm: &usize| rooms[*vm].iter().zip(*job).all(|(room, need)| room >= need);
            let found = (next.max(first)..vms)
                .filter(fits)
                .find(|vm| !rooms[first..*vm].contains(&rooms[*vm]));
            self.budget = self.budget.checked_sub(vms as u64 + 1)?;
            if let Some(vm) = found {
                rooms[vm].iter_mut().zip(*job).for_each(|(room, need)| *room -= need);
                chosen.push(vm);
                next = 0;
            } else if let Some(vm) = chosen.pop() {
                rooms[vm].iter_mut().zip(jobs[chosen.len()]).for_each(|(room, need)| *room += need);
                next = vm + 1;
            } else {
                return Some(false);
            }
        }
        Some(true)
    }
}
