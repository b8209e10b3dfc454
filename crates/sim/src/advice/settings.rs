//! Writes a pool's settings as TOML for the daemon, or as a short description.

use std::time::Duration;

use fleetfit_core::{Consolidation, HeadroomUnit, Name, PoolSpec, Resources, TypeRule, VmType};

/// A pool's table in TOML. It has every setting that a simulation depends on, but no provider.
pub(super) fn to_toml(spec: &PoolSpec) -> String {
    let (usual, moves, billing) =
        (PoolSpec::new("", []), &spec.consolidation, spec.vm_types[0].billing);
    let unusual = |own: Duration, usual: Duration| (own != usual).then(|| span(own));
    let headroom = spec.headroom.as_ref().map(|own| {
        let count = if spec.headroom_unit == HeadroomUnit::Vms { "vms" } else { "jobs" };
        inline([
            (count, Some(own.jobs.to_string())),
            ("resources", amounts(&own.resources)),
            ("idle_after", own.idle_after.map(span)),
        ])
    });
    let keys = [
        ("policy", Some(quoted(&spec.policy.name))),
        ("beta", spec.policy.beta.map(quoted)),
        ("mu", spec.policy.mu.map(quoted)),
        (
            "class_label",
            (spec.policy.class_label != usual.policy.class_label)
                .then(|| quoted(&spec.policy.class_label)),
        ),
        ("type_rule", (spec.vm_types.len() > 1).then(|| quoted(type_rule(spec)))),
        ("idle_timeout", Some(span(spec.idle_timeout))),
        ("headroom", headroom),
        ("max_vms", spec.max_vms.map(|most| most.to_string())),
        ("max_price_per_hour", spec.max_price.map(|most| most.to_string())),
        ("max_queued", (spec.max_queued != usual.max_queued).then(|| spec.max_queued.to_string())),
        ("max_vm_age", spec.max_vm_age.map(span)),
        ("billing.minimum", unusual(billing.minimum, Duration::ZERO)),
        ("billing.increment", unusual(billing.increment, Duration::ZERO)),
        ("billing.close_margin", unusual(spec.close_margin, usual.close_margin)),
        (
            "consolidation",
            (*moves != Consolidation::default()).then(|| {
                let budget = Some(moves.moves_per_100_jobs.to_string());
                inline([
                    ("moves_per_100_jobs", budget),
                    ("timeout", Some(span(moves.timeout))),
                    ("interval", Some(span(moves.interval))),
                ])
            }),
        ),
    ];
    let types: String = spec.vm_types.iter().map(|it| format!("  {},\n", vm_type(it))).collect();
    format!("[pools.{}]\n{}\nvm_types = [\n{types}]\n", key(&spec.name), pairs(keys).join("\n"))
}

/// Describes a pool's VM types, policy, idle time and headroom, in a few words each.
pub(super) fn describe(spec: &PoolSpec, given: &PoolSpec) -> [String; 4] {
    let names: Vec<_> = spec.vm_types.iter().map(|it| it.name.as_str()).collect();
    let types = match names.len() {
        1 => names[0].into(),
        count if count == given.vm_types.len() => format!("all {count}, by {}", type_rule(spec)),
        2 | 3 => names.join(", "),
        count => format!("{count} of them"),
    };
    let headroom = spec.headroom.as_ref().map(|own| match spec.headroom_unit {
        HeadroomUnit::Vms => format!("{} VMs", own.jobs),
        _ => {
            let sizes = own.resources.iter().map(|(name, it)| format!("{name}={}", it.readable()));
            let sizes: Vec<_> = sizes.collect();
            format!("{} of {}", own.jobs, sizes.join(","))
        }
    });
    let idle = humantime::format_duration(spec.idle_timeout).to_string();
    [types, spec.policy.name.to_string(), idle, headroom.unwrap_or("none".into())]
}

fn vm_type(it: &VmType) -> String {
    let labels = it.labels.iter().map(|(name, value)| (key(name), Some(quoted(value))));
    let devices: Vec<_> = it.devices.iter().map(quoted).collect();
    inline([
        ("name", Some(quoted(&it.name))),
        ("instance_type", it.instance_type.as_ref().map(quoted)),
        ("spot", it.spot.then(|| "true".into())),
        ("capacity", amounts(&it.capacity)),
        ("reserved", amounts(&it.reserved)),
        ("price_per_hour", Some(it.price.to_string())),
        ("devices", (!devices.is_empty()).then(|| format!("[{}]", devices.join(", ")))),
        ("labels", (!it.labels.is_empty()).then(|| inline(labels))),
    ])
}

fn type_rule(spec: &PoolSpec) -> &'static str {
    match spec.type_rule {
        TypeRule::ExpectedCost => "expected-cost",
        TypeRule::Cheapest => "cheapest",
        TypeRule::Auto => "auto",
    }
}

fn amounts(resources: &Resources) -> Option<String> {
    (!resources.is_empty())
        .then(|| inline(resources.iter().map(|(name, amount)| (key(name), Some(quoted(amount))))))
}

fn inline(all: impl IntoIterator<Item = (impl AsRef<str>, Option<String>)>) -> String {
    format!("{{ {} }}", pairs(all).join(", "))
}

fn pairs(all: impl IntoIterator<Item = (impl AsRef<str>, Option<String>)>) -> Vec<String> {
    all.into_iter()
        .filter_map(|(key, value)| Some(format!("{} = {}", key.as_ref(), value?)))
        .collect()
}

fn key(name: &Name) -> String {
    let is_bare = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if is_bare { name.to_string() } else { quoted(name) }
}

fn span(length: Duration) -> String {
    quoted(humantime::format_duration(length))
}

fn quoted(text: impl ToString) -> String {
    let escape = |c: char| {
        if c.is_control() || "\"\\".contains(c) { format!("\\u{:04x}", c as u32) } else { c.into() }
    };
    format!("\"{}\"", text.to_string().chars().map(escape).collect::<String>())
}
