//! The ports of one network: either a single VM's, or the network that all `local` VMs share.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use crate::PortRange;
use crate::inconsistent::{Checked, ensure};

/// Tracks which ports are taken, and gives out the port that has been free for longest. Late packets from the players
/// of one game are then unlikely to reach the next game.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PortTable {
    taken: BTreeSet<u16>,
    /// The ports that were used and are free again, in the order in which they were freed.
    freed: VecDeque<u16>,
    /// One bit for each port that is taken or freed, 64 to a word.
    used: Vec<u64>,
}

impl PortTable {
    pub(crate) fn is_unused(&self) -> bool {
        self.used.is_empty()
    }

    /// How many ports of the range are free. Jobs may still hold ports outside it, from before the range was changed.
    pub(crate) fn free_in(&self, range: PortRange) -> usize {
        let (first, last) = range.numbers().into_inner();
        let above = self.taken.range((Excluded(last), Unbounded));
        range.size() + self.taken.range(..first).count() + above.count() - self.taken.len()
    }

    /// The free ports of the range, in the order in which to use them. Ports that were never used come first.
    pub(crate) fn free_ports(&self, range: PortRange) -> impl Iterator<Item = u16> {
        let (first, last) = range.numbers().into_inner();
        let words = (first / 64..=last / 64).filter(|word| self.word(*word) != u64::MAX);
        let unused =
            words.flat_map(|word| word * 64..=word * 64 + 63).filter(|it| !self.was_used(*it));
        unused.chain(self.freed.iter().copied()).filter(move |it| (first..=last).contains(it))
    }

    pub(crate) fn take(&mut self, port: u16) -> Checked {
        ensure!(self.taken.insert(port), "two jobs have the port {port}");
        if self.was_used(port) {
            self.freed.iter().position(|it| *it == port).map(|at| self.freed.remove(at));
        }
        self.note_use(port);
        Ok(())
    }

    pub(crate) fn free(&mut self, port: u16) -> Checked {
        ensure!(self.taken.remove(&port), "the port {port} is freed, but was not taken");
        self.freed.push_back(port);
        Ok(())
    }

    /// The freed ports, oldest first. A snapshot must store these, since the live jobs show only which ports are taken.
    pub(crate) fn freed(&self) -> Vec<u16> {
        self.freed.iter().copied().collect()
    }

    pub(crate) fn restore_freed(&mut self, ports: &[u16]) -> Checked {
        for &port in ports {
            ensure!(!self.was_used(port), "the port {port} is free twice, or both free and taken");
            self.note_use(port);
            self.freed.push_back(port);
        }
        Ok(())
    }

    /// Checks that exactly these ports are taken, each by one job.
    pub(crate) fn verify(&self, held: impl Iterator<Item = u16>) -> Checked {
        let mut held = Vec::from_iter(held);
        held.sort_unstable();
        ensure!(self.taken.iter().eq(&held), "the ports that are taken are not those of the jobs");
        Ok(())
    }

    fn word(&self, at: u16) -> u64 {
        self.used.get(usize::from(at)).copied().unwrap_or(0)
    }

    fn was_used(&self, port: u16) -> bool {
        self.word(port / 64) >> (port % 64) & 1 == 1
    }

    fn note_use(&mut self, port: u16) {
        let at = usize::from(port / 64);
        self.used.resize(self.used.len().max(at + 1), 0);
        self.used[at] |= 1 << (port % 64);
    }
}
