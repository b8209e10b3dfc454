//! Finds the first entry with room for a demand, without looking at every entry.
//!
//! A B-tree in key order. Each node keeps a [`Skyline`] that covers all the room beneath it, so a
//! search skips any subtree whose skyline is too low. A skyline may overstate: an update only ever
//! raises it, and a search that it misled lowers it again. Results are exact either way.

mod skyline;

use std::ops::ControlFlow;

use skyline::Skyline;
pub(crate) use skyline::covers;

const FANOUT: usize = 16;

/// Vectors of free room, all of one width, in the order of their keys.
#[derive(Debug)]
pub struct FitIndex<K> {
    root: Node<K>,
    width: usize,
}

impl<K: Ord + Copy> FitIndex<K> {
    pub fn new(width: usize) -> Self {
        assert!(width > 0, "room has at least one resource");
        Self { root: Node::new(Vec::new(), Body::Leaf(Vec::new()), width), width }
    }

    /// Inserts an entry, or replaces its room.
    pub fn set(&mut self, key: K, room: &[u64]) {
        assert_eq!(room.len(), self.width);
        if let Some(right) = self.root.set(key, room) {
            let left = std::mem::replace(self, Self::new(self.width)).root;
            let keys = vec![left.keys[0], right.keys[0]];
            self.root = Node::new(keys, Body::Inner(vec![left, right]), self.width);
        }
    }

    pub fn remove(&mut self, key: K) {
        self.root.remove(key, self.width);
        while let Body::Inner(children) = &mut self.root.body
            && children.len() <= 1
        {
            self.root = children.pop().unwrap_or_else(|| Self::new(self.width).root);
        }
    }

    /// Visits the entries with room for `need`, in key order, until `visit` breaks.
    pub fn search(&mut self, need: &[u64], mut visit: impl FnMut(K) -> ControlFlow<()>) {
        assert_eq!(need.len(), self.width);
        if self.root.skyline.covers(need) {
            self.root.search(need, &mut visit);
        }
    }
}

#[derive(Debug)]
struct Node<K> {
    /// In a leaf, the entries' keys. Above, the least key that each child may hold; the first child
    /// also takes anything lower.
    keys: Vec<K>,
    body: Body<K>,
    skyline: Skyline,
    /// Something beneath has changed since the skyline was built, so it might now be lower.
    stale: bool,
}

#[derive(Debug)]
enum Body<K> {
    /// The entries' room, end to end.
    Leaf(Vec<u64>),
    Inner(Vec<Node<K>>),
}

#[derive(PartialEq)]
enum Outcome {
    Stopped,
    Found,
    Nothing,
    /// Nothing, and the node lowered its skyline.
    Rebuilt,
}

impl<K: Ord + Copy> Node<K> {
    fn new(keys: Vec<K>, body: Body<K>, width: usize) -> Self {
        let mut node = Self { keys, body, skyline: Skyline::default(), stale: false };
        node.rebuild(width);
        node
    }

    fn rebuild(&mut self, width: usize) {
        self.skyline.clear();
        match &self.body {
            Body::Leaf(rooms) => rooms.chunks_exact(width).for_each(|r| self.skyline.raise(r)),
            Body::Inner(children) => {
                children.iter().for_each(|child| self.skyline.merge(&child.skyline, width));
            }
        }
        self.stale = false;
    }

    fn child_for(keys: &[K], key: K) -> usize {
        keys[1..].partition_point(|least| *least <= key)
    }

    /// Returns the upper half if the node had to split.
    fn set(&mut self, key: K, room: &[u64]) -> Option<Self> {
        let width = room.len();
        self.skyline.raise(room);
        self.stale = true;
        match &mut self.body {
            Body::Leaf(rooms) => match self.keys.binary_search(&key) {
                Ok(at) => rooms[at * width..][..width].copy_from_slice(room),
                Err(at) => {
                    self.keys.insert(at, key);
                    rooms.splice(at * width..at * width, room.iter().copied());
                }
            },
            Body::Inner(children) => {
                let at = Self::child_for(&self.keys, key);
                self.keys[at] = self.keys[at].min(key);
                if let Some(right) = children[at].set(key, room) {
                    self.keys.insert(at + 1, right.keys[0]);
                    children.insert(at + 1, right);
                }
            }
        }
        (self.keys.len() > FANOUT).then(|| self.split(width))
    }

    fn split(&mut self, width: usize) -> Self {
        let half = self.keys.len() / 2;
        let body = match &mut self.body {
            Body::Leaf(rooms) => Body::Leaf(rooms.split_off(half * width)),
            Body::Inner(children) => Body::Inner(children.split_off(half)),
        };
        self.rebuild(width);
        Self::new(self.keys.split_off(half), body, width)
    }

    fn remove(&mut self, key: K, width: usize) {
        self.stale = true;
        match &mut self.body {
            Body::Leaf(rooms) => {
                if let Ok(at) = self.keys.binary_search(&key) {
                    self.keys.remove(at);
                    rooms.drain(at * width..(at + 1) * width);
                }
            }
            Body::Inner(children) => {
                let at = Self::child_for(&self.keys, key);
                children[at].remove(key, width);
                let size = |at: usize| children[at].keys.len();
                if size(at) == 0 {
                    self.keys.remove(at);
                    children.remove(at);
                } else if at > 0 && size(at - 1) + size(at) <= FANOUT / 2 {
                    let (least, right) = (self.keys.remove(at), children.remove(at));
                    children[at - 1].absorb(least, right, width);
                }
            }
        }
    }

    /// Joins a sparse right neighbour, so that the tree shrinks with the fleet.
    fn absorb(&mut self, least: K, mut right: Self, width: usize) {
        match (&mut self.body, right.body) {
            (Body::Leaf(rooms), Body::Leaf(more)) => rooms.extend(more),
            (Body::Inner(children), Body::Inner(more)) => {
                right.keys[0] = least;
                children.extend(more);
            }
            _ => unreachable!("neighbours are at the same height"),
        }
        self.keys.extend(right.keys);
        self.rebuild(width);
    }

    fn search(&mut self, need: &[u64], visit: &mut impl FnMut(K) -> ControlFlow<()>) -> Outcome {
        let mut found = false;
        match &mut self.body {
            Body::Leaf(rooms) => {
                for (key, room) in self.keys.iter().zip(rooms.chunks_exact(need.len())) {
                    if covers(room, need) {
                        if visit(*key).is_break() {
                            return Outcome::Stopped;
                        }
                        found = true;
                    }
                }
            }
            Body::Inner(children) => {
                for child in children.iter_mut().filter(|child| child.skyline.covers(need)) {
                    match child.search(need, visit) {
                        Outcome::Stopped => return Outcome::Stopped,
                        Outcome::Found => found = true,
                        Outcome::Rebuilt => self.stale = true,
                        Outcome::Nothing => {}
                    }
                }
            }
        }
        match (found, self.stale) {
            (true, _) => Outcome::Found,
            (false, false) => Outcome::Nothing,
            (false, true) => {
                self.rebuild(need.len());
                Outcome::Rebuilt
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use std::collections::BTreeMap;

    #[test]
    fn agrees_with_a_scan_as_it_grows_and_shrinks() {
        for width in 1..=4 {
            let mut rng = StdRng::seed_from_u64(width as u64);
            let (mut index, mut scan) = (FitIndex::new(width), BTreeMap::new());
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
