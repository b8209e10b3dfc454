//! A public event on the wire.

use fleetfit_core::{Change, Event, JobEvent, MoveEvent, PoolChange, VmEvent};
use fleetfit_proto::current::{self, EventType as Type};
use fleetfit_proto::message;

use super::{job, job_move, time, vm};

pub(in crate::api) fn event(event: &Event) -> current::Event {
    let mut out = message!(current::Event {
        revision: event.revision as i64,
        event_time: Some(time(event.time))
    });
    let (kind, reason): (_, &str) = match &event.change {
        Change::Job(kind, record) => {
            out.job = Some(job(record));
            let kind = match kind {
                JobEvent::Placed => Type::JobPlaced,
                JobEvent::Running => Type::JobRunning,
                JobEvent::Released => Type::JobReleased,
                JobEvent::Lost => Type::JobLost,
                JobEvent::Failed => Type::JobFailed,
            };
            (kind, &record.reason)
        }
        Change::Vm(kind, view) => {
            out.vm = Some(vm(view));
            let kind = match kind {
                VmEvent::Opened => Type::VmOpened,
                VmEvent::LaunchFailed => Type::VmLaunchFailed,
                VmEvent::Ready => Type::VmReady,
                VmEvent::Draining => Type::VmDraining,
                VmEvent::Closed => Type::VmClosed,
                VmEvent::Stopped => Type::VmStopped,
                VmEvent::Lost => Type::VmLost,
            };
            (kind, &view.vm.reason)
        }
        Change::Pool(_, PoolChange::Move(kind, moving)) => {
            let (kind, record, r#move) = match kind {
                MoveEvent::Asked => (Type::JobMoveAsked, &*moving.job, Some(job_move(moving))),
                MoveEvent::Confirmed => (Type::JobMoved, &moving.arrived(), None),
                _ => (Type::JobMoveCalledOff, &*moving.job, None),
            };
            out.job = Some(message!(current::Job { r#move, ..job(record) }));
            (kind, &moving.reason)
        }
        Change::Pool(_, PoolChange::Adopted(record, _)) => {
            out.job = Some(job(record));
            (Type::JobAdopted, "")
        }
        Change::Pool(pool, PoolChange::Switched(switch)) => {
            let (setting, rule) = (switch.rule.setting().into(), switch.rule.to_string());
            out.rule_switch =
                Some(message!(current::RuleSwitch { pool: pool.to_string(), setting, rule }));
            (Type::RuleSwitched, &switch.reason)
        }
        Change::Launch(_) | Change::Pool(..) | Change::Founded(_) => {
            unreachable!("the feed has only public events")
        }
    };
    message!(current::Event { r#type: kind.into(), reason: reason.into(), ..out })
}
