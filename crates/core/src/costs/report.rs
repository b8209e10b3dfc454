//! Cost reports: adds up the days of a range, grouped by team, pool, VM type or label.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::accounts::Accounts;
use super::calendar::{day_of, start_of};
use super::days::{OTHER, add, keep_most_expensive};
use super::{Day, money};
use crate::{Name, Quoted, Reason, Refusal, Timestamp};

/// The row of the jobs that have no team, or lack the label.
const NONE: Name = Name::new_static("(none)");
const UNATTRIBUTED: Name = Name::new_static("unattributed");
/// The most rows in a report, besides `other`. A daily report has a lower limit.
const MOST_ROWS: usize = 10_000;
const MOST_DAILY_ROWS: usize = 100;

/// A fleet's costs at one moment.
#[derive(Clone, Debug)]
pub struct Statement {
    accounts: Accounts,
    now: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum CostsBy {
    #[default]
    Team,
    Pool,
    VmType,
    /// One row for each value of the label with this key.
    Label(Name),
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CostQuery {
    pub by: CostsBy,
    /// The start of the range. Every day that overlaps the range counts whole. `None` leaves that end open.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// Reports only this team's costs, and leaves out the cost of idle capacity.
    pub team: Option<Name>,
    /// Shares each pool's idle cost among the rows, in proportion to their own costs in that pool.
    pub spread_idle: bool,
    pub daily: bool,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Costs {
    /// The start of the range that was added up, always at midnight UTC. `until` is a midnight too, or the present.
    pub since: Timestamp,
    pub until: Timestamp,
    pub all: CostRows,
    /// The start and the rows of each day that has any costs. Empty unless the query is `daily`.
    pub days: Vec<(Timestamp, CostRows)>,
}

/// A breakdown of costs. The rows and `idle` add up to `total`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CostRows {
    /// The name and cost of each row, the most expensive first.
    pub rows: Vec<(Name, f64)>,
    pub idle: f64,
    pub total: f64,
}

impl FromStr for CostsBy {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        match (text, text.strip_prefix("label:")) {
            ("" | "team", _) => Ok(Self::Team),
            ("pool", _) => Ok(Self::Pool),
            ("vm-type", _) => Ok(Self::VmType),
            (_, Some(key)) if !key.is_empty() => Ok(Self::Label(key.into())),
            _ => Err(Reason::InvalidField.refuse(format!(
                "by is {}; it must be team, pool, vm-type or label:KEY",
                Quoted(text)
            ))),
        }
    }
}

#[derive(Default)]
struct Sums {
    rows: BTreeMap<Name, i128>,
    idle: i128,
}

impl Statement {
    pub(super) fn new(mut accounts: Accounts, now: Timestamp) -> Self {
        accounts.close_today();
        Self { accounts, now }
    }

    /// The keys of the job labels by which costs are broken down.
    pub fn labels(&self) -> &[Name] {
        &self.accounts.settings.labels
    }

    pub fn report(&self, query: &CostQuery) -> Result<Costs, Refusal> {
        self.check(query)?;
        let (all, today) = (&self.accounts.days, day_of(self.now));
        let first = query.since.map(day_of).or(all.keys().next().copied()).unwrap_or(today);
        let last = query
            .until
            .map_or(today, |until| day_of(until.before(std::time::Duration::from_micros(1))));
        let days = Vec::from_iter(all.range(first..).take_while(|(number, _)| **number <= last));
        let surcharges =
            query.spread_idle.then(|| surcharges(days.iter().map(|(_, day)| &***day))).flatten();
        let daily =
            Vec::from_iter(days.iter().map(|(_, day)| sums_of(day, query, surcharges.as_ref())));

        let mut whole = Sums { idle: daily.iter().map(|it| it.idle).sum(), ..Sums::default() };
        daily
            .iter()
            .flat_map(|it| &it.rows)
            .for_each(|(name, cost)| add(&mut whole.rows, name.clone(), *cost));
        keep_most_expensive(&mut whole.rows, if query.daily { MOST_DAILY_ROWS } else { MOST_ROWS });
        let one_day = |((number, _), sums): (&(&i64, _), Sums)| {
            let mut rows = BTreeMap::new();
            sums.rows.into_iter().for_each(|(name, cost)| {
                add(
                    &mut rows,
                    Some(name).filter(|it| whole.rows.contains_key(it)).unwrap_or(OTHER),
                    cost,
                )
            });
            (start_of(**number), rows_of(&Sums { rows, ..sums }))
        };
        let days = days
            .iter()
            .zip(daily)
            .filter(|(_, sums)| query.daily && (sums.idle != 0 || !sums.rows.is_empty()))
            .map(one_day)
            .collect();
        let until = start_of(last.saturating_add(1)).min(self.now);
        Ok(Costs { since: start_of(first).min(until), until, all: rows_of(&whole), days })
    }

    /// What each team's jobs have cost since the start of the day that contains `since`.
    pub(crate) fn of_teams_since(&self, since: Timestamp) -> BTreeMap<Name, f64> {
        let mut sums = BTreeMap::new();
        let held = self.accounts.days.range(day_of(since)..).flat_map(|(_, day)| &day.held);
        held.for_each(|((_, team), cost)| add(&mut sums, team.clone(), *cost));
        sums.into_iter().map(|(team, cost)| (team, money(cost))).collect()
    }

    fn check(&self, query: &CostQuery) -> Result<(), Refusal> {
        let was_kept = |key: &Name| {
            self.accounts.days.values().any(|day| day.labels.keys().any(|(.., own)| own == key))
        };
        Err(Reason::InvalidField.refuse(match &query.by {
            _ if query.since.zip(query.until).is_some_and(|(since, until)| since >= until) => "until must be later than since".into(),
            CostsBy::Label(key) if !self.labels().contains(key) && !was_kept(key) => {
                format!("costs are not kept by the label {}; add it to costs.labels in the daemon's settings", Quoted(key))
            }
            _ => return Ok(()),
        }))
    }
}

/// For each pool, the fraction to add to its jobs' costs so that they cover its idle cost too. If a pool's bill was 10
/// and its jobs cost 8, that is 0.25.
///
/// The bill of a pool that ran no jobs is shared among the jobs of all other pools. `None` if no pool ran any.
fn surcharges<'a>(days: impl Iterator<Item = &'a Day>) -> Option<BTreeMap<Name, f64>> {
    let (mut bills, mut held) = (BTreeMap::new(), BTreeMap::new());
    for day in days {
        day.bills.iter().for_each(|((pool, _), cost)| add(&mut bills, pool.clone(), *cost));
        day.held.iter().for_each(|(((pool, _), _), cost)| add(&mut held, pool.clone(), *cost));
    }
    let unused: i128 =
        bills.iter().filter(|(pool, _)| !held.contains_key(*pool)).map(|(_, cost)| cost).sum();
    let common = unused as f64 / held.values().sum::<i128>() as f64;
    let of = |(pool, own): (Name, i128)| {
        (pool.clone(), (bills.get(&pool).unwrap_or(&0) - own) as f64 / own as f64 + common)
    };
    (!held.is_empty()).then(|| held.into_iter().map(of).collect())
}

fn sums_of(day: &Day, query: &CostQuery, surcharges: Option<&BTreeMap<Name, f64>>) -> Sums {
    let mut rows = BTreeMap::new();
    let mut charge = |name: &Name, pool: &Name, cost: i128| {
        let more = surcharges
            .and_then(|all| all.get(pool))
            .map_or(0, |share| (cost as f64 * share) as i128);
        add(&mut rows, row_for(name), cost + more);
    };
    let is_seen = |team: &Name| query.team.as_ref().is_none_or(|own| own == team);
    // Each pool and VM type has a bill of its own, which already includes its idle cost.
    let is_billed = query.spread_idle
        && query.team.is_none()
        && matches!(query.by, CostsBy::Pool | CostsBy::VmType);
    let mut unlabelled = BTreeMap::new();
    for (((pool, vm_type), team), cost) in
        day.held.iter().filter(|((_, team), _)| is_seen(team) && !is_billed)
    {
        match query.by {
            CostsBy::Team => charge(team, pool, *cost),
            CostsBy::Pool => charge(pool, pool, *cost),
            CostsBy::VmType => charge(vm_type, pool, *cost),
            CostsBy::Label(_) => add(&mut unlabelled, pool, *cost),
        }
    }
    for ((pool, team, key), values) in &day.labels {
        for (value, cost) in
            values.iter().filter(|_| is_seen(team) && query.by == CostsBy::Label(key.clone()))
        {
            charge(value, pool, *cost);
            add(&mut unlabelled, pool, -cost);
        }
    }
    unlabelled.into_iter().for_each(|(pool, cost)| charge(&Name::default(), pool, cost));
    for ((pool, vm_type), cost) in day.bills.iter().filter(|_| is_billed) {
        add(&mut rows, row_for(if query.by == CostsBy::Pool { pool } else { vm_type }), *cost);
    }
    if query.team.is_some() {
        return Sums { rows, idle: 0 };
    }
    add(&mut rows, UNATTRIBUTED, day.unattributed);
    Sums {
        idle: if surcharges.is_some() { 0 } else { day.total() - rows.values().sum::<i128>() },
        rows,
    }
}

/// The row's name for a team, pool, type or label value. A name that could be mistaken for one of the report's own
/// rows, such as `idle`, is put in quotes.
fn row_for(name: &Name) -> Name {
    match name.as_str() {
        "" => NONE,
        "idle" | "total" | "unattributed" | "(none)" => format!("\"{name}\"").into(),
        _ => name.clone(),
    }
}

fn rows_of(Sums { rows, idle }: &Sums) -> CostRows {
    let total = money(rows.values().sum::<i128>() + idle);
    let mut rows = Vec::from_iter(rows.iter().map(|(name, cost)| (name.clone(), money(*cost))));
    rows.sort_by(|a, b| b.1.total_cmp(&a.1));
    CostRows { rows, idle: money(*idle), total }
}
