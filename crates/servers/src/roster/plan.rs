//! Decides how many servers a lane starts, and which it retires. This is pure arithmetic, with no access to the fleet.

use std::cmp::Reverse;

use super::survey::{Rank, Seen};

/// What a lane should have.
pub(super) struct Goal {
    /// How many unclaimed servers the lane should have.
    pub(super) count: usize,
    /// The id of the newest build.
    pub(super) build: u64,
    /// `Some` while the newest build is *on trial*: it has yet to show that it works, and an earlier build serves. The
    /// number is how many servers the newest build gets meanwhile.
    pub(super) on_trial: Option<usize>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Plan {
    /// How many servers of the newest build to start. `old` is the same for the proven build that serves meanwhile.
    pub(super) new: usize,
    pub(super) old: usize,
    pub(super) retire: Vec<u64>,
    /// The ranks of the servers that could be replaced by ones on better VMs, the worst first.
    pub(super) movable: Vec<Rank>,
}

impl Goal {
    /// How many servers beyond the count may be starting at once, in order to replace others.
    fn surge(&self) -> usize {
        self.count.div_ceil(4)
    }

    /// How many servers must stay ready when, at a pool's limits, outdated servers are retired to make room for new
    /// ones.
    pub(super) fn floor(&self) -> usize {
        self.count.div_ceil(2)
    }
}

/// Plans how to reach the goal. `servers` are the lane's servers that are ready or starting. No plan lets the number of
/// ready servers fall below the goal's count.
pub(super) fn plan(goal: &Goal, servers: &[Seen]) -> Plan {
    let (mut new, mut old): (Vec<&Seen>, Vec<_>) =
        servers.iter().partition(|it| it.build == goal.build);
    new.sort_by_key(|it| (it.rank, Reverse(it.is_ready()), it.serial));
    old.sort_by_key(|it| (Reverse(it.is_ready()), it.rank, it.serial));
    let ready = new.iter().filter(|it| it.is_ready()).count();
    let (most_new, most_old) = match goal.on_trial {
        Some(count) => (count, goal.count),
        None => (goal.count, goal.count.saturating_sub(ready)),
    };
    let (kept, surplus) = new.split_at(most_new.min(new.len()));
    // A ready server on a poor VM is retired only once its replacement on a better VM is ready.
    let mut spare = ready.saturating_sub(most_new);
    let mut retire = Vec::from_iter(old.iter().skip(most_old).map(|it| it.serial));
    for server in surplus.iter().rev() {
        if !server.is_ready() || spare > 0 {
            spare -= usize::from(server.is_ready());
            retire.push(server.serial);
        }
    }
    // Servers that make up a shortfall start at once. Servers that only replace old ones start a few at a time.
    let wanted_now =
        most_new.min(goal.count.saturating_sub(old.len()).max(ready + goal.surge().max(1)));
    let may_move = if old.is_empty() && kept.len() == goal.count {
        goal.surge().saturating_sub(surplus.len())
    } else {
        0
    };
    Plan {
        new: wanted_now.saturating_sub(new.len()),
        old: if goal.on_trial.is_some() { most_old.saturating_sub(old.len()) } else { 0 },
        retire,
        movable: kept.iter().rev().take(may_move).map(|it| it.rank).collect(),
    }
}
