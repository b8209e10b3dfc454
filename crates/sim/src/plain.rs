//! A fast path for plain First Fit. It needs no `Fleet`, and is several times as quick as the full simulation.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use fleetfit_core::{PlainPool, Timestamp, VmId};
use fleetfit_trace::Trace;

use crate::timeline::Timeline;
use crate::{Outcome, Scenario};

/// Like [`simulate`](crate::simulate), but returns `None` and does nothing unless the scenario is plain First Fit.
pub(crate) fn simulate(
    trace: &Trace,
    scenario: &Scenario,
    mut placed: impl FnMut(usize, VmId),
) -> Option<Outcome> {
    let ((first, last), spec) = (trace.extent(), scenario.pool());
    let has_moves =
        scenario.movable.map_or_else(|| trace.jobs.iter().any(|job| job.movable), |it| it > 0.0);
    let mut pool =
        PlainPool::new(&spec, first).filter(|_| !has_moves && !scenario.measured_sizing)?;
    let (mut timeline, mut refused, mut now) = (Timeline::new(first, last), 0, first);
    let mut departures = BinaryHeap::new();
    for (index, job) in trace.jobs.iter().map(Some).chain([None]).enumerate() {
        let until = job.map_or(Timestamp::MAX, |job| job.arrival);
        while let Some(&Departure { at, demand, number }) = departures.peek()
            && at <= until
        {
            departures.pop();
            now = at;
            timeline.advance(now, |at| pool.usage(at));
            let vm = VmId { number: number.into(), ..VmId::NONE };
            pool.release(vm, &trace.demands[demand as usize], now);
        }
        let Some(job) = job else { break };
        now = job.arrival;
        timeline.advance(now, |at| pool.usage(at));
        match pool.place(&trace.demands[job.demand as usize], now) {
            Some(vm) => {
                placed(index, vm);
                let (at, demand) = (job.departure, job.demand);
                departures.push(Departure { at, demand, number: vm.number as u32 });
            }
            None => refused += 1,
        }
    }
    let (usage, (waiting, moves, resizing, switches, waiting_by_part)) =
        (pool.usage(now), Default::default());
    let peak_price = u128::from(usage.peak_vms) * spec.vm_types[0].price.nanos();
    Some(Outcome {
        usage,
        refused,
        waiting,
        moves,
        resizing,
        switches,
        timeline: timeline.means,
        peak_price,
        waiting_by_part,
    })
}

/// A pending departure, ordered so that a max-heap yields the earliest. Only the time is compared, because departures
/// at the same time may be handled in any order.
struct Departure {
    at: Timestamp,
    demand: u32,
    /// The number of the job's VM.
    number: u32,
}

impl Ord for Departure {
    fn cmp(&self, other: &Self) -> Ordering {
        other.at.cmp(&self.at)
    }
}

impl PartialOrd for Departure {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Departure {
    fn eq(&self, other: &Self) -> bool {
        self.at == other.at
    }
}

impl Eq for Departure {}
