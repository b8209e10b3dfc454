//! Lets equal values share their memory. A million jobs have few distinct demands and labels.

use std::hash::{BuildHasher, Hash};

const SLOTS: usize = 256;

/// A small cache of recently made values, keyed by the hash of their items.
pub(crate) struct Recent<T>([Option<T>; SLOTS]);

impl<T: Clone> Recent<T> {
    pub(crate) const fn new() -> Self {
        Self([const { None }; SLOTS])
    }

    /// Returns a value with these items: a clone of a cached one if there is one, or else a new one from `make`.
    /// `items_of` gives the items of a cached value.
    pub(crate) fn share<I: Hash + Eq>(
        &mut self,
        items: &[I],
        items_of: impl FnOnce(&T) -> &[I],
        make: impl FnOnce() -> T,
    ) -> T {
        let hash = foldhash::fast::FixedState::default().hash_one(items);
        let slot = &mut self.0[hash as usize % SLOTS];
        let known = slot.as_ref().filter(|known| items_of(known) == items).cloned();
        known.unwrap_or_else(|| slot.insert(make()).clone())
    }
}
