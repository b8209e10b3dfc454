//! Describes what a pool would have cost under other placement policies and type rules, in words and as a table.

use fleetfit_proto::current;

use crate::output::table;

/// Returns a sentence for each setting (`policy` or `type_rule`) whose rules the pool compares.
pub(crate) fn notes(pool: &current::PoolStatus) -> impl Iterator<Item = String> {
    pool.rule_costs.chunk_by(|a, b| a.setting == b.setting).filter_map(|rules| {
        let (own, best) = (rules.iter().find(|it| it.followed)?, &rules[0]);
        let verdict = match 100.0 * (1.0 - best.cost / own.cost) {
            saving @ 0.05.. => format!("{} would have cost {saving:.1}% less", best.rule),
            _ => "no other would have cost less".into(),
        };
        Some(format!(
            "{} follows {}, and {verdict}; `fleetfit status --rules` compares the rules",
            own.setting, own.rule
        ))
    })
}

pub(crate) fn describe(pools: &[current::PoolStatus]) -> String {
    let rows: Vec<_> =
        pools.iter().flat_map(|pool| pool.rule_costs.iter().map(|rule| row(pool, rule))).collect();
    if rows.is_empty() {
        return "No rules have been compared. That takes some jobs, in a pool with auto or `compare_rules = true`.".into();
    }
    table(["POOL", "SETTING", "RULE", "ON PAPER", "OVER HOURS", "DIFFERENCE"], rows)
}

fn row(pool: &current::PoolStatus, rule: &current::RuleCost) -> [String; 6] {
    let own = pool.rule_costs.iter().find(|it| it.followed && it.setting == rule.setting);
    let is_priced = pool.vm_types.iter().any(|vm_type| vm_type.price_per_hour > 0.0);
    [
        pool.name.clone(),
        rule.setting.clone(),
        rule.rule.clone(),
        format!("{:.3}{}", rule.cost, if is_priced { "" } else { " VM hours" }),
        format!("{:.2}", pool.compared_seconds / 3600.0),
        match own.filter(|own| own.cost > 0.0) {
            _ if rule.followed => "followed".into(),
            Some(own) => format!("{:+.1}%", 100.0 * (rule.cost / own.cost - 1.0)),
            None => "-".into(),
        },
    ]
}
