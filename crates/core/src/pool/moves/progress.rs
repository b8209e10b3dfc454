//! What a move that is under way needs next.

use crate::pool::{Chore, View};
use crate::{Clearance, VmState};

/// What to do about a job's move, now that its new VM has changed.
pub(crate) fn review(pool: &View, serial: u64) -> Option<Chore> {
    let moving = pool.moves.all().get(&serial)?;
    let vm = pool.vms.get(moving.vm).map(|host| host.vm()).filter(|vm| vm.state.is_open());
    let why = match vm {
        None => "its new VM is gone",
        // A caller that has been asked may have begun to move, and can be asked again afterwards.
        Some(_) if moving.is_asked => return None,
        Some(vm) if vm.draining => "its new VM is draining",
        Some(vm) if vm.state == VmState::Ready => return Some(Chore::Ask(serial)),
        Some(vm) if vm.clearance == Clearance::Blocked => "its new VM cannot start",
        Some(_) => return None,
    };
    Some(Chore::CallOff(serial, why))
}

/// Calls off the first move whose time is up.
pub(crate) fn overdue(pool: &View) -> Option<Chore> {
    let (_, serial) = pool.moves.first_deadline().filter(|(at, _)| *at <= pool.now)?;
    Some(Chore::CallOff(serial, "it was not confirmed in time"))
}
