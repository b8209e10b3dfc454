//! Finds the first entry with room for a demand, without looking at every entry.
//!
//! A B-tree in key order. Beside each child is a *skyline* that covers all the room beneath it, so a
//! search skips any subtree whose skyline is too low. A skyline may overstate: an update only ever
//! raises it, and a search that it misled lowers it again. Results are exact either way.

mod skyline;

use std::ops::{ControlFlow, Range};

pub(crate) use skyline::covers;
use skyline::{Layout, raise};

const FANOUT: usize = 16;

/// Vectors of free room, in the order of their keys.
#[derive(Debug)]
pub struct FitIndex<K> {
    root: Node<K>,
    layout: Layout,
}

impl<K: Ord + Copy> FitIndex<K> {
    /// `capacity` is the room of an empty VM. It bears only on speed.
    pub fn new(capacity: &[u64]) -> Self {
        assert!(!capacity.is_empty(), "room has at least one resource");
        Self { root: Node::empty(), layout: Layout::new(capacity) }
    }

    /// Inserts an entry, or replaces its room.
    pub fn set(&mut self, key: K, room: &[u64]) {
        let layout = &self.layout;
        assert_eq!(room.len(), layout.width());
        if let Some(right) = self.root.set(key, room, layout.offset(room), layout) {
            let left = std::mem::replace(&mut self.root, Node::empty());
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
    pub fn search(&mut self, need: &[u64], mut visit: impl FnMut(K) -> ControlFlow<()>) {
        assert_eq!(need.len(), self.layout.width());
        _ = self.root.search(need, &mut visit, &self.layout);
    }
}

#[derive(Debug)]
struct Node<K> {
    /// In a leaf, the entries' keys. Above, the least key that each child may hold.
    keys: Vec<K>,
    /// One row for each key, end to end: an entry's room, or a child's skyline.
    rows: Vec<u64>,
    /// Empty in a leaf.
    children: Vec<Node<K>>,
    /// A row has changed since this node's skyline was drawn, so that might now be lower.
    stale: bool,
}

fn row(at: usize, size: usize) -> Range<usize> {
    at * size..(at + 1) * size
}

impl<K: Ord + Copy> Node<K> {
    fn empty() -> Self {
        Self { keys: Vec::new(), rows: Vec::new(), children: Vec::new(), stale: false }
    }

    fn child_for(&self, key: K) -> usize {
        self.keys[1..].iter().take_while(|least| **least <= key).count()
    }

    fn draw(&mut self, skyline: &mut [u64], layout: &Layout) {
        skyline.fill(0);
        if self.children.is_empty() {
            let rooms = self.rows.chunks_exact(layout.width());
            rooms.for_each(|room| raise(&mut skyline[layout.offset(room)..], room));
        } else {
            self.rows.chunks_exact(skyline.len()).for_each(|child| raise(skyline, child));
        }
        self.stale = false;
    }

    fn redraw(&mut self, child: usize, layout: &Layout) {
        self.children[child].draw(&mut self.rows[row(child, layout.size())], layout);
        self.stale = true;
    }

    fn adopt(&mut self, at: usize, child: Self, layout: &Layout) {
        let size = layout.size();
        self.keys.insert(at, child.keys[0]);
        self.children.insert(at, child);
        self.rows.splice(at * size..at * size, std::iter::repeat_n(0, size));
        self.redraw(at, layout);
    }

    fn disown(&mut self, at: usize, layout: &Layout) -> Self {
        self.keys.remove(at);
        self.rows.drain(row(at, layout.size()));
        self.children.remove(at)
    }

    /// `offset` is that of the room's point in a skyline. Returns the upper half if the node split.
    fn set(&mut self, key: K, room: &[u64], offset: usize, layout: &Layout) -> Option<Self> {
        self.stale = true;
        if self.children.is_empty() {
            let (at, width) = (self.keys.iter().take_while(|own| **own < key).count(), room.len());
            if self.keys.get(at) == Some(&key) {
                self.rows[row(at, width)].copy_from_slice(room);
            } else {
                self.keys.insert(at, key);
                self.rows.splice(at * width..at * width, room.iter().copied());
            }
        } else {
            let at = self.child_for(key);
            self.keys[at] = self.keys[at].min(key);
            raise(&mut self.rows[at * layout.size() + offset..], room);
            if let Some(right) = self.children[at].set(key, room, offset, layout) {
                self.redraw(at, layout);
                self.adopt(at + 1, right, layout);
            }
        }
        (self.keys.len() > FANOUT).then(|| self.split())
    }

    fn split(&mut self) -> Self {
        let (half, row_size) = (self.keys.len() / 2, self.rows.len() / self.keys.len());
        let right = Self {
            keys: self.keys.split_off(half),
            rows: self.rows.split_off(half * row_size),
            children: self.children.split_off(half.min(self.children.len())),
            stale: true,
        };
        // Keys mostly rise, so this half is unlikely to grow again.
        self.keys.shrink_to_fit();
        self.rows.shrink_to_fit();
        right
    }

    fn remove(&mut self, key: K, layout: &Layout) {
        self.stale = true;
        if self.children.is_empty() {
            if let Ok(at) = self.keys.binary_search(&key) {
                self.keys.remove(at);
                self.rows.drain(row(at, layout.width()));
            }
            return;
        }
        let at = self.child_for(key);
        self.children[at].remove(key, layout);
        let size = |at: usize| self.children[at].keys.len();
        if size(at) == 0 {
            self.disown(at, layout);
        } else if at > 0 && size(at - 1) + size(at) <= FANOUT / 2 {
            // Sparse neighbours join, so that the tree shrinks with the fleet.
            let (right, left) = (self.disown(at, layout), &mut self.children[at - 1]);
            left.keys.extend(right.keys);
            left.rows.extend(right.rows);
            left.children.extend(right.children);
            self.redraw(at - 1, layout);
        }
    }

    fn search(
        &mut self,
        need: &[u64],
        visit: &mut impl FnMut(K) -> ControlFlow<()>,
        layout: &Layout,
    ) -> ControlFlow<()> {
        if self.children.is_empty() {
            let entries = self.keys.iter().zip(self.rows.chunks_exact(need.len()));
            return entries
                .filter(|(_, room)| covers(room, need))
                .try_for_each(|(key, _)| visit(*key));
        }
        for at in 0..self.children.len() {
            if self.rows[row(at, layout.size())]
                .chunks_exact(need.len())
                .any(|point| covers(point, need))
            {
                self.children[at].search(need, visit, layout)?;
                if self.children[at].stale {
                    self.redraw(at, layout);
                }
            }
        }
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use std::collections::BTreeMap;

    #[test]
    fn agrees_with_a_scan_as_it_grows_and_shrinks() {
        for width in [1, 2, 3, 5] {
            let mut rng = StdRng::seed_from_u64(width as u64);
            let (mut index, mut scan) = (FitIndex::new(&vec![100; width]), BTreeMap::new());
            for step in 0..24_000 {
                let key = rng.random_range(0..1500u32);
                let point: Vec<u64> = (0..width).map(|_| rng.random_range(0..100)).collect();
                if step % 10 == 0 {
                    let mut found = Vec::new();
                    index.search(&point, |key| {
                        found.push(key);
                        if found.len() < 3 {
                            ControlFlow::Continue(())
                        } else {
                            ControlFlow::Break(())
                        }
                    });
                    let fits = scan.iter().filter(|(_, room): &(_, &Vec<_>)| covers(room, &point));
                    assert_eq!(found, fits.map(|(key, _)| *key).take(3).collect::<Vec<_>>());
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
