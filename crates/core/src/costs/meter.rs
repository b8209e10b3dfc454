//! Follows jobs and VMs as they begin and end, and updates each VM's [`Tab`] and each payer's account.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::accounts::{Account, Accounts, Days, Item, Open, Payer};
use super::calendar::day_of;
use super::tab::Tab;
use super::{CostSettings, Day, Statement};
use crate::{Job, Resources, Timestamp, Vm, VmId};

/// How long, at least, the tab of a VM stays readable after the VM has ended. Code that follows the events needs that
/// time to read the cost of the VM's last jobs.
const AFTER_THE_END: Duration = Duration::from_secs(1);

/// Tracks who spends what. The default meter is off, and tracks nothing.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    is_on: bool,
    accounts: Accounts,
    /// Each payer's key in the accounts.
    keys: HashMap<Payer, usize>,
    tabs: HashMap<VmId, Box<Tab>>,
    /// The tabs of the VMs that have ended lately, oldest first. They are not stored.
    ended: std::collections::VecDeque<(VmId, Box<Tab>)>,
    /// The time of the last event.
    time: Timestamp,
}

/// The part of a meter that a snapshot must store, because its days, VMs and jobs do not imply it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MeterRecord {
    settings: Arc<CostSettings>,
    /// The hourly cost of each pool and VM type.
    rates: Vec<(Item, i128)>,
    /// For each VM, the cost so far in its tab's `unit` account.
    tabs: Vec<(VmId, i128)>,
}

impl Meter {
    pub(crate) fn new(settings: Arc<CostSettings>, now: Timestamp) -> Self {
        let accounts = Accounts { settings, today: day_of(now), ..Accounts::default() };
        Self { is_on: true, accounts, time: now, ..Self::default() }
    }

    /// The meter's settings. `None` while the meter is off.
    pub(crate) fn settings(&self) -> Option<&Arc<CostSettings>> {
        self.is_on.then_some(&self.accounts.settings)
    }

    pub(crate) fn is_new_day(&self, now: Timestamp) -> bool {
        self.accounts.is_new_day(now)
    }

    pub(crate) fn statement(&self, now: Timestamp) -> Statement {
        Statement::new(self.posted(now), now)
    }

    pub(crate) fn reading(&self, vm: VmId, size: &Resources, now: Timestamp) -> Option<f64> {
        let ended = || self.ended.iter().rfind(|(id, _)| *id == vm).map(|(_, tab)| tab);
        Some(self.tabs.get(&vm).or_else(ended)?.reading(size, now))
    }

    /// Brings the meter up to `now`. Call this before any other change.
    pub(crate) fn advance(&mut self, now: Timestamp) {
        self.time = self.time.max(now);
        self.accounts.advance(now);
    }

    /// Adds a one-off cost and a change of hourly rate to an item's bill. With no item, the cost is unattributed.
    pub(crate) fn add_to_bill(
        &mut self,
        item: Option<Item>,
        (cost, rate): (i128, i128),
        now: Timestamp,
    ) {
        match item {
            _ if (cost, rate) == (0, 0) => {}
            Some(item) => self.accounts.bills.entry(item).or_default().add((cost, rate), now),
            None => self.accounts.add_unattributed(cost),
        }
    }

    pub(crate) fn job_began(&mut self, job: &Job, vm: &Vm, now: Timestamp) {
        if vm.vm_type.price.nanos() == 0 {
            return;
        }
        let tab = self.tabs.entry(vm.id).or_insert_with(|| Tab::new(vm, 0, now).into());
        let (payer, payers) =
            (payer_of(job, tab, &self.accounts.settings), &mut self.accounts.payers);
        let open = |payer: &Payer| {
            payers.insert(Open { payer: payer.clone(), account: Account::default(), vms: 0 })
        };
        let key = *self.keys.entry(payer).or_insert_with_key(open);
        tab.change(key, tab.weight_of(&job.spec.resources), payers, now);
    }

    pub(crate) fn job_ended(&mut self, job: &Job, now: Timestamp) {
        let Some(tab) = self.tabs.get_mut(&job.vm) else { return };
        let Some(&key) = self.keys.get(&payer_of(job, tab, &self.accounts.settings)) else {
            return;
        };
        tab.change(key, -tab.weight_of(&job.spec.resources), &mut self.accounts.payers, now);
        self.close_if_done(key, now);
    }

    pub(crate) fn vm_ended(&mut self, id: VmId, now: Timestamp) {
        let Some(mut tab) = self.tabs.remove(&id) else { return };
        self.clear(&mut tab, now);
        tab.unit.add((0, -tab.unit.rate), now);
        while self.ended.pop_front_if(|(_, old)| old.unit.since + AFTER_THE_END < now).is_some() {}
        self.ended.push_back((id, tab));
    }

    /// Takes new settings. This forgets the running jobs, so each must then be passed to [`Meter::job_began`] again.
    pub(crate) fn change_settings(&mut self, settings: Arc<CostSettings>, now: Timestamp) {
        self.accounts.post_all(now);
        let mut tabs = std::mem::take(&mut self.tabs);
        tabs.values_mut().for_each(|tab| self.clear(tab, now));
        (self.tabs, self.accounts.settings) = (tabs, settings);
    }

    /// Goes back to `now` after the clock had wrongly reached `stored`. Each pool has its own event for that; the first
    /// one sets the meter back, and the others change nothing.
    pub(crate) fn set_back(&mut self, stored: Timestamp, now: Timestamp) {
        if std::mem::replace(&mut self.time, now) > now {
            self.accounts.set_back(stored, now);
            for Account { rate, cost, since } in self.tabs.values_mut().map(|tab| &mut tab.unit) {
                let span = i128::from(now.micros()) - i128::from(since.micros());
                (*cost, *since) = (cost.saturating_add(rate.saturating_mul(span)), now);
            }
        }
    }

    /// What a snapshot stores of the meter. `None` while the meter is off.
    pub(crate) fn record(&self, now: Timestamp) -> Option<(MeterRecord, Days)> {
        let Accounts { settings, days, bills, .. } = self.is_on.then(|| self.posted(now))?;
        let rates = bills.into_iter().map(|(item, account)| (item, account.rate)).collect();
        let mut tabs = Vec::from_iter(self.tabs.iter().map(|(id, tab)| (*id, tab.unit.at(now))));
        tabs.sort_unstable();
        Some((MeterRecord { settings, rates, tabs }, days))
    }

    pub(crate) fn restore(
        record: MeterRecord,
        now: Timestamp,
        vm: impl Fn(VmId) -> Option<Arc<Vm>>,
    ) -> Self {
        let mut meter = Self::new(record.settings, now);
        record
            .rates
            .into_iter()
            .for_each(|(item, rate)| meter.add_to_bill(Some(item), (0, rate), now));
        let tab = |(id, cost)| Some((id, Tab::new(&*vm(id)?, cost, now).into()));
        Self { tabs: record.tabs.into_iter().filter_map(tab).collect(), ..meter }
    }

    pub(crate) fn restore_day(&mut self, number: i64, day: Arc<Day>) {
        self.accounts.days.insert(number, day);
    }

    /// A copy of the accounts, with all costs up to `now` moved into the daily totals.
    fn posted(&self, now: Timestamp) -> Accounts {
        let mut accounts = self.accounts.clone();
        accounts.advance(now);
        accounts.post_all(now);
        accounts
    }

    fn clear(&mut self, tab: &mut Tab, now: Timestamp) {
        while let Some((key, weight)) = tab.any_holder() {
            tab.change(key, -weight, &mut self.accounts.payers, now);
            self.close_if_done(key, now);
        }
    }

    fn close_if_done(&mut self, key: usize, now: Timestamp) {
        if self.accounts.payers[key].vms == 0 {
            self.keys.remove(&self.accounts.close(key, now));
        }
    }
}

fn payer_of(job: &Job, tab: &Tab, settings: &CostSettings) -> Payer {
    let values =
        settings.labels.iter().map(|key| job.spec.labels.get(key).cloned().unwrap_or_default());
    Payer { item: tab.item.clone(), team: job.spec.team().clone(), values: values.collect() }
}
