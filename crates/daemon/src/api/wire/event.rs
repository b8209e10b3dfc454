//! A public event on the wire.

use fleetfit_core::{Change, Event, JobEvent, MoveEvent, PoolChange, VmEvent};
use fleetfit_proto::v1::{self, EventType as Type};

use super::{Encoder, job_move, time, vm};

pub(in crate::api) fn event(event: &Event) -> v1::Event {
    let mut out = Encoder::for_jobs(1);
    out.event(event);
    out.decode()
}

impl Encoder {
    /// The fields of an `Event`.
    pub(in crate::api) fn event(&mut self, event: &Event) {
        self.number(1, event.revision as i64);
        self.message(2, &time(event.time));
        let (kind, reason): (_, &str) = match &event.change {
            Change::Job(kind, job) => {
                self.nested(4, |out| out.job(job));
                let kind = match kind {
                    JobEvent::Placed => Type::JobPlaced,
                    JobEvent::Running => Type::JobRunning,
                    JobEvent::Released => Type::JobReleased,
                    JobEvent::Lost => Type::JobLost,
                    JobEvent::Failed => Type::JobFailed,
                };
                (kind, &job.reason)
            }
            Change::Vm(kind, view) => {
                self.message(5, &vm(view));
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
                let (kind, job, r#move) = match kind {
                    MoveEvent::Asked => (Type::JobMoveAsked, &*moving.job, Some(job_move(moving))),
                    MoveEvent::Confirmed => (Type::JobMoved, &moving.arrived(), None),
                    _ => (Type::JobMoveCalledOff, &*moving.job, None),
                };
                self.message(4, &v1::Job { r#move, ..super::job(job) });
                (kind, &moving.reason)
            }
            Change::Pool(pool, PoolChange::Switched(switch)) => {
                let (pool, setting, rule) =
                    (pool.to_string(), switch.rule.setting().into(), switch.rule.to_string());
                self.message(7, &v1::RuleSwitch { pool, setting, rule });
                (Type::RuleSwitched, &switch.reason)
            }
            Change::Launch(_) | Change::Pool(..) | Change::Founded(_) => {
                unreachable!("the feed has only public events")
            }
        };
        self.number(3, kind as i32);
        self.text(6, reason);
    }
}
