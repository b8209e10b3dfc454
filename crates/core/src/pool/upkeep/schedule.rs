//! When a pool next needs a tick.

use super::headroom;
use crate::Timestamp;
use crate::pool::View;
use crate::pool::moves::consolidate;
use crate::pool::vms::{Review, Set};

/// When the pool will next have a chore, if no command comes first.
pub(crate) fn next_deadline(pool: &View) -> Option<Timestamp> {
    if pool.backlog.is_behind() || pool.queue.held().changed_team().is_some() {
        return Some(pool.now);
    }
    let has_choice =
        pool.spec.headroom.is_some() && pool.spec.vm_types.len() > 1 && pool.vms.len() > 0;
    let replan = pool.offerings.replan_at();
    let times = [
        pool.vms.next_to_age().map(|(at, _)| at),
        pool.waiting.next_check().map(|(at, _)| at),
        headroom::ends_at(pool).filter(|at| *at > pool.now),
        has_choice.then(|| pool.activity.headroom_review()),
        (replan < Timestamp::MAX && pool.vms.count(Set::Blocked) > 0).then_some(replan),
        pool.moves.first_deadline().map(|(at, _)| at),
        consolidate::next_round(pool),
    ];
    let review = pool.vms.lists().reviews().first().and_then(|(review, _)| match review {
        Review::At(at) => Some(*at),
        Review::Kept(_) => None,
    });
    times.into_iter().flatten().min().map(|at| at.max(pool.now)).into_iter().chain(review).min()
}
