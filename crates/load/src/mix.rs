//! What one caller does next: it places a job, releases another at random, and so on.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Quantity, Resources};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

/// The sizes of job. Each is a share, in 32nds, of the VM's first resource and of its last. The mean is an eighth.
const SHAPES: [(u64, u64); 6] = [(1, 2), (2, 1), (2, 4), (4, 2), (7, 8), (8, 7)];

type Demand = BTreeMap<String, String>;

/// One caller's live jobs, and its choice of the next operation. `J` is what the caller keeps for each live job.
pub(crate) struct Mix<J> {
    pub(crate) pool: String,
    prefix: String,
    demands: Arc<[Demand]>,
    /// The live jobs. Once the caller has filled up, there are `target` of them, or one more.
    pub(crate) live: Vec<J>,
    pub(crate) target: usize,
    /// The number of the job that was placed last.
    pub(crate) last: u64,
    rng: SmallRng,
}

impl<J> Mix<J> {
    /// Creates a mix for each of `callers` callers, with `live` jobs shared between them. The ids have a
    /// random prefix, to keep runs apart.
    pub(crate) fn share(
        pool: &str,
        capacity: &Resources,
        live: usize,
        callers: usize,
    ) -> impl Iterator<Item = Self> {
        let (demands, run): (Arc<[Demand]>, u16) =
            (SHAPES.map(|shape| demand(capacity, shape)).into(), rand::random());
        (0..callers).map(move |n| Self {
            pool: pool.into(),
            prefix: format!("bench-{run:04x}-{n:x}-"),
            demands: demands.clone(),
            live: Vec::new(),
            target: (live + n) / callers,
            last: 0,
            rng: SmallRng::seed_from_u64(n as u64),
        })
    }

    pub(crate) fn id(&self, number: u64) -> String {
        format!("{}{number:x}", self.prefix)
    }

    /// Picks a random live job to release. `None` if it is time to place a job instead.
    pub(crate) fn next_to_release(&mut self) -> Option<J> {
        (self.live.len() > self.target)
            .then(|| self.live.swap_remove(self.rng.random_range(0..self.live.len())))
    }

    pub(crate) fn next_to_place(&mut self) -> (String, &Demand) {
        self.last += 1;
        (self.id(self.last), &self.demands[self.rng.random_range(0..self.demands.len())])
    }
}

fn demand(capacity: &Resources, (first, last): (u64, u64)) -> Demand {
    let shares = capacity.iter().take(1).zip([first]).chain(capacity.iter().last().zip(Some(last)));
    let amount =
        |all: Quantity, share: u64| Quantity::from_millis((all.millis() / 32 * share).max(1));
    shares.map(|((name, all), share)| (name.to_string(), amount(all, share).to_string())).collect()
}
