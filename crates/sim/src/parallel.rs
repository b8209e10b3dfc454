//! Runs simulations in parallel, on every core.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) fn in_parallel<T: Sync, R: Send>(inputs: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let take = || Some(next.fetch_add(1, Relaxed)).filter(|at| *at < inputs.len());
    let worker = || std::iter::from_fn(take).map(|at| (at, work(&inputs[at]))).collect::<Vec<_>>();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let results: BTreeMap<_, _> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores.min(inputs.len())).map(|_| scope.spawn(worker)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().expect("a simulation does not panic"))
            .collect()
    });
    results.into_values().collect()
}
