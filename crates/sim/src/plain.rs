//! First Fit with nothing in its way, which needs no fleet and is several times as quick.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fleetfit_core::{PlainPool, Timestamp, VmId};
use fleetfit_trace::Trace;

use crate::timeline::Timeline;
use crate::{Outcome, Scenario};

/// As [`simulate`](crate::simulate). `None`, with nothing done, unless the scenario is that plain.
pub(crate) fn simulate(
    trace: &Trace,
    scenario: &Scenario,
    mut placed: impl FnMut(usize, VmId),
) -> Option<Outcome> {
    let ((first, last), spec) = (trace.extent(), scenario.pool());
    let has_moves =
        scenario.movable.map_or_else(|| trace.jobs.iter().any(|job| job.movable), |it| it > 0.0);
    let mut pool = PlainPool::new(&spec, first).filter(|_| !has_moves)?;
    let (mut timeline, mut refused, mut now) = (Timeline::new(first, last), 0, first);
    // Each with its demand, and the number of its VM. Of those at one time, any may go first.
    let mut departures = BinaryHeap::<Reverse<(Timestamp, u32, u32)>>::new();
    for (index, job) in trace.jobs.iter().map(Some).chain([None]).enumerate() {
        let until = job.map_or(Timestamp::MAX, |job| job.arrival);
        while let Some(&Reverse((at, demand, number))) = departures.peek()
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
                departures.push(Reverse((job.departure, job.demand, vm.number as u32)));
            }
            None => refused += 1,
        }
    }
    let (usage, (waiting, moves, switches)) = (pool.usage(now), Default::default());
    let peak_price = u128::from(usage.peak_vms) * spec.vm_types[0].price.nanos();
    Some(Outcome { usage, refused, waiting, moves, switches, timeline: timeline.means, peak_price })
}
