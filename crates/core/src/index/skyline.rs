//! A *skyline* is a small upper bound on a set of room vectors.
//!
//! One maximum for each resource is not enough. If some VMs are out of CPU and the rest are out of
//! memory, the maxima promise a VM with plenty of both, and a search visits them all. So VMs are
//! grouped by what they are shortest of, and a skyline has the maxima of each group as one point.

use smallvec::SmallVec;

use super::FANOUT;

/// With up to this many resources, VMs are grouped by their two scarcest resources, and with more, by the scarcest
/// alone. The second scarcest matters when all VMs are out of something that the job does not need.
const PAIRED_WIDTH: usize = 4;
/// Amounts are rounded up so that the capacity takes this many bits. Rounding keeps their order, so it hides no room.
const BITS: u32 = 30;
/// The value of every coordinate in the point of a group that has no VM. It is below any demand.
const NOTHING: i32 = -1;

/// A vector on the scale of the skylines.
pub(super) type Point = SmallVec<[i32; 8]>;

pub(crate) fn covers(room: &[u64], need: &[u64]) -> bool {
    room.iter().zip(need).fold(true, |covers, (room, need)| covers & (room >= need))
}

/// What the skylines of one index have in common.
#[derive(Debug)]
pub(super) struct Layout {
    /// For each resource: the reciprocal of its capacity, and the number of low bits that are rounded away.
    scales: Vec<(f64, u32)>,
    /// Into how many groups the VMs with the same scarcest resource are split, by their second scarcest.
    splits: usize,
}

impl Layout {
    pub(super) fn new(capacity: &[u64]) -> Self {
        let splits =
            if (2..=PAIRED_WIDTH).contains(&capacity.len()) { capacity.len() - 1 } else { 1 };
        let scale =
            |all: &u64| (1.0 / *all as f64, (64 - BITS).saturating_sub(all.leading_zeros()));
        Self { scales: capacity.iter().map(scale).collect(), splits }
    }

    /// How many numbers a room vector has.
    pub(super) fn width(&self) -> usize {
        self.scales.len()
    }

    fn coarse(&self, amounts: &[u64]) -> impl Iterator<Item = i32> {
        amounts.iter().zip(&self.scales).map(|(amount, (_, shift))| {
            (amount.saturating_add((1 << shift) - 1) >> shift).min(1 << BITS) as i32
        })
    }

    pub(super) fn point(&self, need: &[u64]) -> Point {
        self.coarse(need).collect()
    }

    /// What a room adds to a skyline: the number of its group, followed by its point.
    pub(super) fn mark(&self, room: &[u64]) -> Point {
        std::iter::once(self.group(room) as i32).chain(self.coarse(room)).collect()
    }

    fn group(&self, room: &[u64]) -> usize {
        let (mut first, mut second) = ((f64::INFINITY, 0), (f64::INFINITY, 0));
        for (at, (free, (scale, _))) in room.iter().zip(&self.scales).enumerate() {
            let share = (*free as i64 as f64 * scale, at);
            if share.0 < first.0 {
                (first, second) = (share, first);
            } else if share.0 < second.0 {
                second = share;
            }
        }
        let split = (second.1 - usize::from(second.1 > first.1)).min(self.splits - 1);
        first.1 * self.splits + split
    }
}

/// The skylines of a node's children. They are stored side by side, so that the processor can compare them all at once:
/// there is a line for each resource of each group, and each line has a column for each child.
#[derive(Debug, Default)]
pub(super) struct Skylines(Box<[[i32; FANOUT]]>);

impl Skylines {
    pub(super) fn new(layout: &Layout) -> Self {
        Self(vec![[NOTHING; FANOUT]; layout.width() * layout.splits * layout.width()].into())
    }

    /// The children that may have this much room, in order.
    pub(super) fn covering(&self, need: &Point) -> impl Iterator<Item = usize> + use<> {
        // A difference is negative where a child is short, so only the signs matter.
        let mut short_in_all = [NOTHING; FANOUT];
        for group in self.0.chunks(need.len()) {
            let mut short = [0; FANOUT];
            for (line, need) in group.iter().zip(need) {
                short = std::array::from_fn(|at| short[at] | (line[at] - need));
            }
            short_in_all = std::array::from_fn(|at| short_in_all[at] & short[at]);
        }
        // Packing the results into a bit mask here would stop the compiler from vectorising the loops above.
        (0..FANOUT).filter(move |at| short_in_all[*at] >= 0)
    }

    pub(super) fn clear(&mut self, at: usize) {
        self.0.iter_mut().for_each(|line| line[at] = NOTHING);
    }

    /// Raises the skyline of child `at` to cover a room, which is given as its [`Layout::mark`].
    pub(super) fn raise(&mut self, at: usize, mark: &[i32]) {
        let (group, point) = (mark[0] as usize, &mark[1..]);
        let lines = self.0[group * point.len()..].iter_mut();
        lines.zip(point).for_each(|(line, free)| line[at] = line[at].max(*free));
    }

    /// Sets the skyline of child `at` to the maximum of all the skylines `beneath` it.
    pub(super) fn cover(&mut self, at: usize, beneath: &Self) {
        for (line, beneath) in self.0.iter_mut().zip(&beneath.0) {
            line[at] = beneath.iter().copied().fold(NOTHING, i32::max);
        }
    }

    pub(super) fn insert_column(&mut self, at: usize) {
        self.0.iter_mut().for_each(|line| line.copy_within(at..FANOUT - 1, at + 1));
    }

    pub(super) fn remove(&mut self, at: usize) {
        self.0.iter_mut().for_each(|line| line.copy_within(at + 1.., at));
        self.clear(FANOUT - 1);
    }

    pub(super) fn split_off(&mut self, at: usize) -> Self {
        let upper = |line: &mut [i32; FANOUT]| {
            let mut upper = [NOTHING; FANOUT];
            upper[..FANOUT - at].swap_with_slice(&mut line[at..]);
            upper
        };
        Self(self.0.iter_mut().map(upper).collect())
    }

    /// Copies the columns of `other` in after the first `count` columns of `self`.
    pub(super) fn append(&mut self, count: usize, other: &Self) {
        for (line, other) in self.0.iter_mut().zip(&other.0) {
            line[count..].copy_from_slice(&other[..FANOUT - count]);
        }
    }
}
