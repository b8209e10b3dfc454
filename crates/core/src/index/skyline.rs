//! A small upper bound on a set of room vectors.
//!
//! One maximum for each resource is not enough. If some VMs are out of CPU and the rest are out of
//! memory, the maxima promise a VM with plenty of both, and a search visits them all. So VMs are
//! grouped by what they are shortest of, and a skyline has the maxima of each group as one point.

/// Up to this many resources, VMs are grouped by their two scarcest, and beyond it by one. The second
/// matters when all VMs are out of something that the job does not need.
const PAIRED_WIDTH: usize = 4;

/// The layout of the skylines of one index: a fixed number of points, end to end.
#[derive(Debug)]
pub(super) struct Layout {
    /// For each resource, one over the capacity.
    scales: Vec<f64>,
    /// Groups for each scarcest resource.
    splits: usize,
}

pub(crate) fn covers(room: &[u64], need: &[u64]) -> bool {
    room.iter().zip(need).fold(true, |covers, (room, need)| covers & (room >= need))
}

pub(super) fn raise(bound: &mut [u64], by: &[u64]) {
    bound.iter_mut().zip(by).for_each(|(bound, by)| *bound = (*bound).max(*by));
}

impl Layout {
    pub(super) fn new(capacity: &[u64]) -> Self {
        let splits =
            if (2..=PAIRED_WIDTH).contains(&capacity.len()) { capacity.len() - 1 } else { 1 };
        Self { scales: capacity.iter().map(|all| 1.0 / *all as f64).collect(), splits }
    }

    /// The numbers in a room vector.
    pub(super) fn width(&self) -> usize {
        self.scales.len()
    }

    /// The numbers in a skyline.
    pub(super) fn size(&self) -> usize {
        self.width() * self.splits * self.width()
    }

    /// Where the point of this room's group begins in a skyline.
    pub(super) fn offset(&self, room: &[u64]) -> usize {
        let (mut first, mut second) = ((f64::INFINITY, 0), (f64::INFINITY, 0));
        for (at, (free, scale)) in room.iter().zip(&self.scales).enumerate() {
            let share = (*free as i64 as f64 * scale, at);
            if share.0 < first.0 {
                (first, second) = (share, first);
            } else if share.0 < second.0 {
                second = share;
            }
        }
        let split = (second.1 - usize::from(second.1 > first.1)).min(self.splits - 1);
        (first.1 * self.splits + split) * self.width()
    }
}
