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
    // One number for each, which compares without a branch: its time, its demand, and the number of its VM.
    let mut departures = BinaryHeap::<Reverse<i128>>::new();
    for (index, job) in trace.jobs.iter().map(Some).chain([None]).enumerate() {
        let until = job.map_or(Timestamp::MAX, |job| job.arrival);
        while let Some(&Reverse(first)) = departures.peek()
            && (first >> 64) as i64 <= until.micros()
        {
            departures.pop();
            let (demand, number) = ((first >> 32) as u32, (first as u32).into());
            now = Timestamp::from_micros((first >> 64) as i64);
            timeline.advance(now, |at| pool.usage(at));
            pool.release(VmId { number, ..VmId::NONE }, &trace.demands[demand as usize], now);
        }
        let Some(job) = job else { break };
        now = job.arrival;
        timeline.advance(now, |at| pool.usage(at));
        match pool.place(&trace.demands[job.demand as usize], now) {
            Some(vm) => {
                placed(index, vm);
                let [time, demand, vm] =
                    [job.departure.micros().into(), job.demand.into(), i128::from(vm.number)];
                departures.push(Reverse(time << 64 | demand << 32 | vm));
            }
            None => refused += 1,
        }
    }
    let (usage, (waiting, moves, switches)) = (pool.usage(now), Default::default());
    let peak_price = usage.peak_vms as f64 * spec.vm_types[0].price.as_f64();
    Some(Outcome { usage, refused, waiting, moves, switches, timeline: timeline.means, peak_price })
}
