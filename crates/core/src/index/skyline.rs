//! A small upper bound on a set of vectors.
//!
//! One maximum for each resource is not enough. If some VMs are out of CPU and the rest are out of
//! memory, the maxima promise a VM with plenty of both, and a search visits them all. A skyline
//! keeps such VMs as separate points.

/// More points prune better and cost more to keep.
const MAX_POINTS: usize = 6;

/// Points, end to end, such that every vector given to it is covered by one of them.
#[derive(Debug, Default)]
pub(super) struct Skyline(smallvec::SmallVec<[u64; 4]>);

pub(crate) fn covers(room: &[u64], need: &[u64]) -> bool {
    room.iter().zip(need).all(|(room, need)| room >= need)
}

impl Skyline {
    pub(super) fn covers(&self, need: &[u64]) -> bool {
        self.0.chunks_exact(need.len()).any(|point| covers(point, need))
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn merge(&mut self, other: &Self, width: usize) {
        other.0.chunks_exact(width).for_each(|point| self.raise(point));
    }

    /// Makes the skyline cover `room`.
    pub(super) fn raise(&mut self, room: &[u64]) {
        if self.covers(room) {
            return;
        }
        let width = room.len();
        for at in (0..self.0.len() / width).rev() {
            if covers(room, self.point(at, width)) {
                self.swap_remove(at, width);
            }
        }
        self.0.extend_from_slice(room);
        if self.0.len() > MAX_POINTS * width {
            self.join_closest(width);
        }
    }

    fn point(&self, at: usize, width: usize) -> &[u64] {
        &self.0[at * width..][..width]
    }

    fn swap_remove(&mut self, at: usize, width: usize) {
        let last = self.0.len() - width;
        self.0.copy_within(last.., at * width);
        self.0.truncate(last);
    }

    /// Replaces two points by one that covers both, choosing the pair that adds least volume.
    /// Volume ranks pairs alike whatever the units of each resource.
    fn join_closest(&mut self, width: usize) {
        let joined = |a: usize, b: usize| {
            self.point(a, width).iter().zip(self.point(b, width)).map(|(a, b)| *a.max(b))
        };
        let volume = |a, b| joined(a, b).map(|side| side as f64 + 1.0).product::<f64>();
        let own: [f64; MAX_POINTS + 1] = std::array::from_fn(|at| volume(at, at));
        let mut best = (f64::INFINITY, 0, 1);
        for b in 1..=MAX_POINTS {
            for a in 0..b {
                let added = volume(a, b) - own[a].max(own[b]);
                if added < best.0 {
                    best = (added, a, b);
                }
            }
        }
        let (_, a, b) = best;
        let point: smallvec::SmallVec<[u64; 8]> = joined(a, b).collect();
        self.swap_remove(b, width);
        self.swap_remove(a, width);
        self.raise(&point);
    }
}
