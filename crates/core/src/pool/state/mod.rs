//! [`Pool`] holds the parts of one pool, and is the only code that changes them.
//!
//! This file applies the events that concern the pool as a whole. Its siblings apply those of VMs,
//! jobs and moves, find chores, and read and write snapshots.

mod backlog;
mod chores;
mod jobs;
mod moves;
mod ports;
mod set_back;
mod stored;
mod teams;
mod vms;

use std::sync::Arc;

pub(crate) use stored::PoolRecord;

use super::View;
use super::accounts::{Ledger, Strays, TeamLoads};
use super::jobs::LiveJobs;
use super::launch::Offerings;
use super::learning::Learning;
use super::moves::Moves;
use super::queue::{Queue, Waiting};
use super::types::Catalog;
use super::types::market::Prices;
use super::upkeep::{Activity, Backlog, Step, TurnedAway};
use super::vms::Vms;
use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::{Job, PoolChange, PoolSpec, Rule, Timestamp};

#[derive(Debug)]
pub(crate) struct Pool {
    spec: Arc<PoolSpec>,
    catalog: Catalog,
    vms: Vms,
    jobs: LiveJobs,
    queue: Queue,
    waiting: Waiting,
    offerings: Offerings,
    moves: Moves,
    ledger: Ledger,
    strays: Strays,
    team_loads: TeamLoads,
    learning: Learning,
    activity: Activity,
    backlog: Backlog,
    turned_away: TurnedAway,
}

impl Pool {
    pub(crate) fn spec(&self) -> &PoolSpec {
        &self.spec
    }

    /// The pool as planners and the fleet read it.
    pub(crate) fn view(&self, now: Timestamp) -> View<'_> {
        View {
            now,
            spec: &self.spec,
            catalog: &self.catalog,
            vms: &self.vms,
            jobs: &self.jobs,
            queue: &self.queue,
            waiting: &self.waiting,
            offerings: &self.offerings,
            moves: &self.moves,
            ledger: &self.ledger,
            strays: &self.strays,
            team_loads: &self.team_loads,
            learning: &self.learning,
            activity: &self.activity,
            backlog: &self.backlog,
            turned_away: &self.turned_away,
        }
    }

    /// The jobs that were recently refused for lack of ready room. They are not stored, so they can change without an
    /// event.
    pub(crate) fn turned_away_mut(&mut self) -> &mut TurnedAway {
        &mut self.turned_away
    }

    pub(crate) fn apply_change(&mut self, change: &PoolChange, now: Timestamp) -> Checked {
        self.ledger.advance(now);
        match change {
            // These changes belong to no pool, and the fleet applies them itself.
            PoolChange::Recorded(_) | PoolChange::Erased(..) | PoolChange::Metered(_) => {}
            PoolChange::Configured(spec) => self.reconfigure(spec, now)?,
            PoolChange::Priced(prices) => self.reprice(prices)?,
            PoolChange::ShutDown => self.activity.set_shut_down(true, now),
            PoolChange::Forced => self.activity.force(),
            PoolChange::Resumed => self.activity.set_shut_down(false, now),
            PoolChange::Failed(reason) => self.offerings.set_failure(Some(reason), now),
            PoolChange::Doubted(doubt) => self.offerings.add_doubt(doubt.clone()),
            PoolChange::Trusted(vm_type, zone) => self.offerings.clear_doubt(vm_type, zone, now)?,
            PoolChange::Account(account) => self.offerings.set_account(account),
            PoolChange::Compared(standings) => self.learning.set_standings(standings.clone()),
            PoolChange::Switched(switch) => {
                self.learning.switch_to(&switch.rule);
                if matches!(switch.rule, Rule::Policy(_)) {
                    self.apply_rules()?;
                }
            }
            PoolChange::Stray(stray) => {
                if self.strays.insert(stray.clone()) {
                    self.ledger.stray_found(stray);
                }
            }
            PoolChange::StrayGone(id) => self.ledger.stray_gone(&*self.strays.remove(id)?),
            PoolChange::Removed => {
                let is_empty = self.view(now).instances() == 0 && self.jobs.is_empty();
                ensure!(is_empty, "the pool is removed while it has VMs or jobs");
            }
            // `Short` is obsolete and ignored. The fleet passes the other changes to methods of their own.
            PoolChange::Short(..)
            | PoolChange::Adopted(..)
            | PoolChange::SetBack(_)
            | PoolChange::Move(..) => {}
        }
        if matches!(change, PoolChange::Doubted(_) | PoolChange::Trusted(..)) {
            self.activity.review_headroom_at(Timestamp::MIN);
        }
        Ok(())
    }

    /// Has each part check its invariants, and checks that every live job is in exactly one place.
    pub(crate) fn verify(&self) -> Checked {
        let (queued, placed): (Vec<_>, Vec<_>) = self.jobs.values().partition(Job::is_queued);
        self.jobs.verify()?;
        self.catalog.verify(&self.spec.vm_types)?;
        self.vms.verify(&self.jobs, self.backlog.has_steps(), |serial| {
            Some(self.moves.all().get(&serial)?.arrived())
        })?;
        self.moves.verify(&self.vms, &self.jobs)?;
        self.waiting.verify(&self.vms, &self.jobs)?;
        self.queue.verify(&queued)?;
        self.offerings.verify(&self.spec)?;
        self.strays.verify()?;
        self.team_loads.verify(&placed)?;
        self.learning.build_policy(&self.spec)?;
        let hosted: usize = self.vms.iter().map(|host| host.jobs().len()).sum();
        ensure!(hosted + self.waiting.stranded().len() == placed.len(), "a live job is on no VM");
        let vms: Vec<_> = self.vms.iter().map(|host| &**host.vm()).collect();
        self.ledger.verify(&vms, self.strays.all().values().map(|stray| &**stray), &placed)
    }

    fn reconfigure(&mut self, settings: &Arc<PoolSpec>, now: Timestamp) -> Checked {
        check_settings(settings)?;
        self.learning.reconfigure(&self.spec, settings);
        self.offerings.reconfigure(&self.spec, settings, now);
        let prices = self.catalog.market().prices_after(&self.spec, settings);
        self.spec = self.catalog.set_market(settings, &prices);
        self.types_changed();
        self.sweep(self.queue.serials().map(Step::CheckQueued).collect());
        self.review_passing(true);
        self.apply_rules()
    }

    /// Applies new market prices. Unlike new settings, these do not reset the back-offs, the count of passing jobs or
    /// the lists of VMs.
    fn reprice(&mut self, prices: &Prices) -> Checked {
        let affordable = |spec: &PoolSpec| -> Vec<_> {
            spec.vm_types
                .iter()
                .map(|it| spec.max_price.is_none_or(|most| it.price <= most))
                .collect()
        };
        let (before, settings) =
            (affordable(&self.spec), self.catalog.market().settings(&self.spec));
        self.spec = self.catalog.set_market(&settings, prices);
        check_settings(&self.spec)?;
        self.types_changed();
        self.offerings.replan_soon();
        if affordable(&self.spec) != before {
            self.sweep(self.queue.serials().map(Step::CheckQueued).collect());
        }
        Ok(())
    }

    /// Ranks and lists every VM again, by the settings and the policy that the pool now has.
    fn apply_rules(&mut self) -> Checked {
        self.vms.set_rules(self.spec.clone(), self.learning.build_policy(&self.spec)?);
        self.sweep(self.vms.ids().into_iter().map(Step::Relist).collect());
        Ok(())
    }

    /// Brings up to date all that depends on which VM types are configured or still running.
    fn types_changed(&mut self) {
        self.catalog.set_types(&self.spec.vm_types, self.vms.shapes());
        let shapes = self.catalog.shapes().map(|shape| &**shape).chain(self.vms.shapes());
        self.ledger.set_types(shapes.map(|shape| &shape.usable), self.catalog.cost_bound());
        self.activity.review_headroom_at(Timestamp::MIN);
        self.reindex_jobs();
    }
}

fn check_settings(spec: &PoolSpec) -> Checked {
    spec.validate().map_err(|problem| inconsistent!("the pool's setting {problem}"))
}
