//! The `[teams.NAME]` tables, and `[costs]`.

use std::collections::BTreeMap;

use fleetfit_core::{CostSettings, Name, Period, Quantity, Quoted, Resources, TeamSpec, limits};
use serde::Deserialize;

use crate::tes::PlacesTable;
use crate::values::{Count, Money, Text};
use crate::{AuthConfig, PoolConfig, Problem, Role, ServerConfig};

/// Names that no team may have, because cost reports use them for rows of their own.
const RESERVED: [&str; 4] = ["idle", "other", "total", "unattributed"];
const MOST_COST_LABELS: usize = 8;
const MOST_COST_VALUES: u32 = 10_000;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TeamTable {
    pools: Option<Vec<Name>>,
    max_resources: BTreeMap<String, Text<Quantity>>,
    max_priority: Option<Text<i32>>,
    budget: BudgetTable,
    pub(crate) tes: Option<PlacesTable>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a table with day, week or month, such as { month = 500 }"
)]
struct BudgetTable {
    day: Option<Money>,
    week: Option<Money>,
    month: Option<Money>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CostsTable {
    labels: Vec<Name>,
    max_values: Option<Count<1>>,
}

impl TeamTable {
    pub(crate) fn resolve(&self, name: &str, all: &[PoolConfig]) -> Result<TeamSpec, Problem> {
        crate::servers::check_name(name)?;
        if RESERVED.contains(&name) {
            return Err(Problem::new(
                "",
                "has a name that reports of costs use themselves; choose another",
            ));
        }
        let mut spec = TeamSpec::default();
        (spec.pools, spec.max_priority) =
            (self.pools(all)?, self.max_priority.as_ref().map(|it| it.0));
        if spec.max_priority.is_some_and(|most| most < 0) {
            return Err(Problem::new(
                "max_priority",
                "must be at least 0, which is the priority of a job that gives none",
            ));
        }
        for (resource, Text(most)) in &self.max_resources {
            let has_it = |capacity: &Resources| capacity.iter().any(|(own, _)| own == resource);
            if !all.iter().flat_map(|pool| &pool.spec.vm_types).any(|it| has_it(&it.capacity)) {
                return Err(Problem::new(
                    "max_resources",
                    format!("has {}, which no VM type has", Quoted(resource)),
                ));
            }
            spec.max_resources.insert(resource.into(), *most);
        }
        let BudgetTable { day, week, month } = self.budget;
        let budgets = [(Period::Day, day), (Period::Week, week), (Period::Month, month)];
        spec.budget = budgets
            .into_iter()
            .filter_map(|(period, most)| Some((period, most?.0.as_f64())))
            .collect();
        Ok(spec)
    }

    fn pools(&self, all: &[PoolConfig]) -> Result<Vec<Name>, Problem> {
        let Some(pools) = &self.pools else { return Ok(Vec::new()) };
        let known = Vec::from_iter(all.iter().map(|pool| pool.spec.name.as_str()));
        let problem = match pools.iter().find(|name| !known.contains(&name.as_str())) {
            Some(name) => format!("has {}, which is no pool", Quoted(name)),
            None if pools.is_empty() => {
                "must name at least one pool, or be left out to allow all".into()
            }
            None => return Ok(pools.clone()),
        };
        Err(Problem::new("pools", format!("{problem}; the pools are {}", known.join(", "))))
    }
}

/// Checks the teams that tokens and servers name.
pub(crate) fn check_members(
    teams: &BTreeMap<Name, TeamSpec>,
    auth: &AuthConfig,
    servers: &[ServerConfig],
) -> Result<(), Problem> {
    let find = |key: &str, team: &Name| {
        teams.get(team).ok_or_else(|| {
            Problem::new(
                key,
                format!("is {}, which is no team; add a table [teams.NAME] for it", Quoted(team)),
            )
        })
    };
    for (name, token) in &auth.tokens {
        let key = format!("auth.tokens.{}.team", name.escape_debug());
        if token.team.as_ref().map(|team| find(&key, team)).transpose()?.is_some()
            && token.role == Role::Admin
        {
            return Err(Problem::new(
                key,
                "cannot go with the role admin, which acts on every team's work",
            ));
        }
    }
    for server in servers.iter().filter(|server| !server.job.team().is_empty()) {
        let (name, team) = (&server.name, server.job.team());
        let spec = find(&format!("servers.{name}.team"), team)?;
        if let Some(pool) = server.pools.iter().find(|pool| !spec.may_use(pool)) {
            return Err(Problem::new(
                format!("servers.{name}.pools"),
                format!("has {pool}, which teams.{team}.pools lacks"),
            ));
        }
    }
    Ok(())
}

impl CostsTable {
    pub(crate) fn resolve(mut self) -> Result<CostSettings, Problem> {
        self.labels.sort();
        self.labels.dedup();
        let mut settings = CostSettings::default();
        settings.max_values = self.max_values.map_or(settings.max_values, |count| count.0);
        if let Some(key) = self.labels.iter().find(|key| !limits::is_name(key)) {
            return Err(Problem::new(
                "labels",
                format!("has {}, and the key of a label {}", Quoted(key), limits::NAME_RULE),
            ));
        } else if self.labels.len() > MOST_COST_LABELS {
            return Err(Problem::new(
                "labels",
                format!("can have at most {MOST_COST_LABELS} keys"),
            ));
        } else if settings.max_values > MOST_COST_VALUES {
            return Err(Problem::new("max_values", format!("must be at most {MOST_COST_VALUES}")));
        }
        settings.labels = self.labels;
        Ok(settings)
    }
}
