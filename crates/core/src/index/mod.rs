//! Finds the first entry with room for a demand, without looking at every entry.
//!
//! The index is a B-tree in key order. Beside each child is a *skyline*: an upper bound on the free room of every entry
//! in that subtree. A search skips any subtree whose skyline is too low. A skyline may be higher than it need be,
//! because an update only ever raises it; a search that finds nothing under it then lowers it again. Results are exact
//! either way.

mod skyline;

use std::ops::{ControlFlow, Range};

pub(crate) use skyline::covers;
use skyline::{Layout, Point, Skylines};

/// A node splits as it reaches this many keys.
const FANOUT: usize = 16;

/// An ordered map from keys to vectors of free room, which quickly finds the entries that have room for a demand.
#[derive(Debug)]
pub struct FitIndex<K> {
    root: Node<K>,
    layout: Layout,
}

impl<K: Ord + Copy> FitIndex<K> {
    /// An empty index. `capacity` is the room of an empty VM; it affects the speed of searches, but not their results.
    pub fn new(capacity: &[u64]) -> Self {
        assert!(!capacity.is_empty(), "room has at least one resource");
        Self { root: Node::leaf(), layout: Layout::new(capacity) }
    }

    /// Inserts an entry, or replaces its room.
    pub fn set(&mut self, key: K, room: &[u64]) {
        let layout = &self.layout;
        assert_eq!(room.len(), layout.width());
        if let Some(right) = self.root.set(key, room, &layout.mark(room), layout) {
            let branch = Node { skylines: Skylines::new(layout), ..Node::leaf() };
            let left = std::mem::replace(&mut self.root, branch);
            self.root.adopt(0, left, layout);
            self.root.adopt(1, right, layout);
        }
    }

    pub fn remove(&mut self, key: K) {
        self.root.remove(key, &self.layout);
        while let Some(only) = self.root.children.pop_if(|_| self.root.keys.len() == 1) {
            self.root = only;
        }
    }

    /// Visits the entries with room for `need`, in key order, until `visit` breaks.
    pub fn search(&mut self, need: &[u64], visit: impl FnMut(K) -> ControlFlow<()>) {
        self.search_before(None, need, visit);
    }

    /// Like [`FitIndex::search`], but visits only the entries with keys below `end`.
    pub(crate) fn search_before(
        &mut self,
        end: Option<K>,
        need: &[u64],
        mut visit: impl FnMut(K) -> ControlFlow<()>,
    ) {
        let query = Query::new(need, end, &self.layout);
        _ = self.root.search(&query, &mut |leaf, at| visit(leaf.keys[at]));
    }

    /// Subtracts `need` from the first entry that has room for it, and returns that entry's key. This saves the second
    /// trip down the tree that a search and an update would take.
    pub(crate) fn take_first(&mut self, need: &[u64]) -> Option<K> {
        let layout = &self.layout;
        let mut take = |leaf: &mut Node<K>, at| {
            let room = &mut leaf.rooms[row(at, need.len())];
            room.iter_mut().zip(need).for_each(|(free, need)| *free -= need);
            leaf.marks[row(at, 1 + need.len())].copy_from_slice(&layout.mark(room));
            leaf.stale = true;
            ControlFlow::Break(leaf.keys[at])
        };
        self.root.search(&Query::new(need, None, layout), &mut take).break_value()
    }
}

struct Query<'a, K> {
    need: &'a [u64],
    /// `need`, rounded to the scale of the skylines.
    point: Point,
    end: Option<K>,
    layout: &'a Layout,
}

impl<'a, K: Ord + Copy> Query<'a, K> {
    fn new(need: &'a [u64], end: Option<K>, layout: &'a Layout) -> Self {
        assert_eq!(need.len(), layout.width());
        Self { need, point: layout.point(need), end, layout }
    }

    fn reaches(&self, key: &K) -> bool {
        self.end.as_ref().is_none_or(|end| key < end)
    }
}

#[derive(Debug)]
struct Node<K> {
    /// In a leaf, the entries' keys. In a branch, the least key that each child may hold.
    keys: Vec<K>,
    /// In a leaf, the entries' room vectors, one after another. `marks` likewise holds the [`Layout::mark`] of each.
    rooms: Vec<u64>,
    marks: Vec<i32>,
    /// The subtrees of a branch. This and `skylines` are empty in a leaf.
    children: Vec<Node<K>>,
    skylines: Skylines,
    /// Whether this subtree has changed since its skyline was computed, so that the skyline may be too high.
    stale: bool,
}

fn row(at: usize, size: usize) -> Range<usize> {
    at * size..(at + 1) * size
}

impl<K: Ord + Copy> Node<K> {
    fn leaf() -> Self {
        let (keys, rooms, marks, children, skylines) = Default::default();
        Self { keys, rooms, marks, children, skylines, stale: false }
    }

    fn child_for(&self, key: K) -> usize {
        self.keys[1..].partition_point(|least| *least <= key)
    }

    fn redraw(&mut self, at: usize, layout: &Layout) {
        let child = &mut self.children[at];
        if child.children.is_empty() {
            self.skylines.clear(at);
            child.marks.chunks(1 + layout.width()).for_each(|mark| self.skylines.raise(at, mark));
        } else {
            self.skylines.cover(at, &child.skylines);
        }
        (child.stale, self.stale) = (false, true);
    }

    fn adopt(&mut self, at: usize, child: Self, layout: &Layout) {
        self.keys.insert(at, child.keys[0]);
        self.children.insert(at, child);
        self.skylines.insert_column(at);
        self.redraw(at, layout);
    }

    fn disown(&mut self, at: usize) -> Self {
        self.keys.remove(at);
        self.skylines.remove(at);
        self.children.remove(at)
    }

    /// Inserts an entry or replaces its room. If this node had to split, returns the new node with the higher keys.
    fn set(&mut self, key: K, room: &[u64], mark: &[i32], layout: &Layout) -> Option<Self> {
        self.stale = true;
        if self.children.is_empty() {
            let at = self.keys.binary_search(&key).unwrap_or_else(|at| {
                self.keys.insert(at, key);
                self.rooms.splice(at * room.len()..at * room.len(), room.iter().copied());
                self.marks.splice(at * mark.len()..at * mark.len(), mark.iter().copied());
                at
            });
            self.rooms[row(at, room.len())].copy_from_slice(room);
            self.marks[row(at, mark.len())].copy_from_slice(mark);
            return self.split(at);
        }
        let at = self.child_for(key);
        if at == 0 {
            self.keys[0] = self.keys[0].min(key);
        }
        self.skylines.raise(at, mark);
        let right = self.children[at].set(key, room, mark, layout)?;
        self.redraw(at, layout);
        self.adopt(at + 1, right, layout);
        self.split(at + 1)
    }

    /// Splits a full node, and returns the new node with the higher keys. `newest` is where a key was last inserted.
    fn split(&mut self, newest: usize) -> Option<Self> {
        (self.keys.len() == FANOUT).then_some(())?;
        // New keys are usually the highest. The lower node will then not grow again, so it is left nearly full.
        let at = if newest == FANOUT - 1 { FANOUT - 2 } else { FANOUT / 2 };
        Some(Self {
            keys: self.keys.split_off(at),
            rooms: self.rooms.split_off(self.rooms.len() / FANOUT * at),
            marks: self.marks.split_off(self.marks.len() / FANOUT * at),
            children: self.children.split_off(self.children.len() / FANOUT * at),
            skylines: self.skylines.split_off(at),
            stale: true,
        })
    }

    fn remove(&mut self, key: K, layout: &Layout) {
        self.stale = true;
        if self.children.is_empty() {
            if let Ok(at) = self.keys.binary_search(&key) {
                self.keys.remove(at);
                self.rooms.drain(row(at, layout.width()));
                self.marks.drain(row(at, 1 + layout.width()));
            }
            return;
        }
        let at = self.child_for(key);
        self.children[at].remove(key, layout);
        let size = |at: usize| self.children[at].keys.len();
        if size(at) == 0 {
            self.disown(at);
        } else if at > 0 && size(at - 1) + size(at) <= FANOUT * 3 / 4 {
            // Sparse neighbours join, so that the tree shrinks with the fleet.
            let (right, left) = (self.disown(at), &mut self.children[at - 1]);
            left.skylines.append(left.keys.len(), &right.skylines);
            left.keys.extend(right.keys);
            left.rooms.extend(right.rooms);
            left.marks.extend(right.marks);
            left.children.extend(right.children);
            self.redraw(at - 1, layout);
        }
    }

    /// Calls `visit` for each entry that matches the query, with the entry's leaf and its index in that leaf.
    fn search<B>(
        &mut self,
        query: &Query<K>,
        visit: &mut impl FnMut(&mut Self, usize) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        if self.children.is_empty() {
            let mut from = 0;
            while let Some(at) = self.first_with_room(from, query.need)
                && query.reaches(&self.keys[at])
            {
                visit(self, at)?;
                from = at + 1;
            }
            return ControlFlow::Continue(());
        }
        for at in self.skylines.covering(&query.point) {
            if !query.reaches(&self.keys[at]) {
                break;
            }
            let flow = self.children[at].search(query, visit);
            self.stale |= self.children[at].stale;
            flow?;
            if self.children[at].stale {
                self.redraw(at, query.layout);
            }
        }
        ControlFlow::Continue(())
    }

    fn first_with_room(&self, from: usize, need: &[u64]) -> Option<usize> {
        let mut rooms = self.rooms[from * need.len()..].chunks(need.len());
        Some(from + rooms.position(|room| covers(room, need))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use std::collections::BTreeMap;

    #[test]
    fn agrees_with_a_scan_as_it_grows_and_shrinks() {
        // In the last two, skylines are too coarse to tell rooms apart, and rooms pass the capacity.
        for (width, capacity, unit) in
            [(1, 100, 1), (2, 100, 1), (3, 100, 1), (5, 100, 1), (2, 1 << 60, 1), (2, 1, 1 << 50)]
        {
            let mut rng = StdRng::seed_from_u64(width as u64);
            let mut index = FitIndex::new(&vec![capacity; width]);
            let mut scan = BTreeMap::<_, Vec<_>>::new();
            for step in 0..24_000 {
                let key = rng.random_range(0..1500u32);
                let point: Vec<u64> =
                    (0..width).map(|_| unit * rng.random_range(0..100u64)).collect();
                if step % 10 == 0 {
                    let (mut found, end) = (Vec::new(), Some(key / 8).filter(|_| step % 20 == 0));
                    index.search_before(end, &point, |key| {
                        found.push(key);
                        if found.len() < 3 {
                            ControlFlow::Continue(())
                        } else {
                            ControlFlow::Break(())
                        }
                    });
                    let fits = scan
                        .range(..end.unwrap_or(u32::MAX))
                        .filter(|(_, room)| covers(room, &point));
                    assert_eq!(found, fits.map(|(key, _)| *key).take(3).collect::<Vec<_>>());
                } else if step % 10 == 1 {
                    let first = scan.iter_mut().find(|(_, room)| covers(room, &point));
                    assert_eq!(index.take_first(&point), first.as_ref().map(|(key, _)| **key));
                    let room = first.into_iter().flat_map(|(_, room)| room);
                    room.zip(&point).for_each(|(free, need)| *free -= need);
                } else if rng.random_bool(if step / 6000 % 2 == 0 { 0.8 } else { 0.01 }) {
                    index.set(key, &point);
                    scan.insert(key, point);
                } else {
                    index.remove(key);
                    scan.remove(&key);
                }
            }
        }
    }
}
