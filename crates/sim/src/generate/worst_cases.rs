//! Traces built to defeat one policy each. Sizes are whole numbers, and the VM is scaled to suit.

use fleetfit_core::{Quantity, Resources, Timestamp};

use super::Workload;
use fleetfit_trace::TraceBuilder;

/// The worst case for Next Fit, from Section VIII of Tang, Li, Ren and Cai, for `n` of 3 or more. There are 2n pairs of
/// a short half-VM job and a long tiny job. Next Fit opens a VM for each pair, and pays 2nμ where n + μ is enough.
pub fn against_next_fit(n: u32, mu: u32) -> Workload {
    let (n, mu) = (u64::from(n), u64::from(mu));
    build(2 * n, (0..2 * n).flat_map(|_| [(0, 1, n), (0, mu, 1)]))
}

/// A bad case for First Fit. Each of `n` VMs is filled exactly by a short large job and a long tiny one. First Fit pays
/// nμ where n + μ - 1 is enough, so its ratio to the optimum tends to μ.
pub fn against_first_fit(n: u32, mu: u32) -> Workload {
    let (n, mu) = (u64::from(n), u64::from(mu));
    build(n, (0..n).flat_map(|_| [(0, 1, n - 1), (0, mu, 1)]))
}

/// A bad case for Best Fit, which keeps `n` VMs open for jobs that would all fit on one. For any μ of 2 or more, its
/// ratio to the optimum grows as about n / 2.
///
/// Short filler jobs first force one small job onto each VM. From then on, each job is a little smaller than all before
/// it. Best Fit puts it on the fullest VM, whose older job leaves just afterwards. That VM is then the emptiest, so
/// every VM gets a new job in turn and none ever closes.
pub fn against_best_fit(n: u32, mu: u32) -> Workload {
    let (n, mu) = (u64::from(n), u64::from(mu));
    let (count, shortest) = (n * (n + 1), 2 * n + 1);
    let (size, capacity) = (move |job| count - job, (n + 1) * count);
    let departure = move |job| shortest + 2 * job + 1;
    let first = (0..n)
        .flat_map(|job| [(0, shortest, capacity - size(job)), (0, departure(job), size(job))]);
    let rest = (n..count).map(|job| {
        let arrival = shortest + 2 * (job - n);
        // The last job alone is the longest, which fixes μ.
        let end = if job + 1 == count { arrival + mu * shortest } else { departure(job) };
        (arrival, end, size(job))
    });
    build(capacity, first.chain(rest))
}

/// Builds a workload from each job's arrival, departure and size.
fn build(capacity: u64, jobs: impl Iterator<Item = (u64, u64, u64)>) -> Workload {
    let cpu =
        |amount: u64| Resources::from_iter([("cpu".into(), Quantity::from_millis(amount * 1000))]);
    let (mut trace, at) = (TraceBuilder::new(), |seconds| Timestamp::from_secs(seconds as i64));
    for (arrival, departure, size) in jobs {
        trace.push(None, at(arrival), at(departure), &cpu(size), None, None);
    }
    Workload { trace: trace.finish(), capacity: cpu(capacity) }
}
