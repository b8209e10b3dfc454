use fleetfit_proto::current;

use crate::client::{Connection, rules, trouble};
use crate::output::{Output, age, amounts, headed_table, money, plain};

/// When a pool's cost is at least this many times its lower bound, its VMs have stood almost empty, and the ratio says
/// nothing about how well the pool packs.
const MOSTLY_IDLE: f64 = 10.0;

#[derive(clap::Args)]
#[command(after_help = "\
The column OVER BOUND divides the pool's cost so far by a lower bound that no packing of the same jobs could beat. \
So 1.100x means that the pool cost 10% more than that bound.")]
pub(crate) struct Args {
    /// Also list what each pool would have cost under other placement policies and type rules. Only pools with `auto`
    /// or `compare_rules` in their settings compare those
    #[arg(long)]
    rules: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let fleet = self.connection.open().await?.status().await?;
        self.output.print(&fleet, |fleet| {
            let (id, revision, pools) = (plain(&fleet.fleet_id), fleet.revision, &fleet.pools);
            let pools_text =
                if fleet.team.is_empty() { describe(pools) } else { describe_for_team(pools) };
            let mut text = format!("fleet {id} at revision {revision}\n\n{pools_text}");
            text.extend(headed_table(fleet.teams.iter().map(team)).map(|it| format!("\n\n{it}")));
            text.extend(super::servers::describe(&fleet.servers).map(|it| format!("\n\n{it}")));
            if self.rules { format!("{text}\n\n{}", rules::describe(pools)) } else { text }
        })
    }
}

pub(super) fn describe(pools: &[current::PoolStatus]) -> String {
    with_notes(headed_table(pools.iter().map(row)), pools, notes)
}

/// Describes the pools to a team's token, which sees only the team's own jobs and whatever keeps VMs from starting.
fn describe_for_team(pools: &[current::PoolStatus]) -> String {
    let rows = pools.iter().map(|pool| {
        let [name, provider, policy, jobs, ..] = row(pool);
        [name, provider, policy, jobs]
    });
    with_notes(headed_table(rows), pools, |pool| {
        let shut_down = pool.shut_down.then(|| "an operator has shut it down".into());
        shut_down.into_iter().chain(launch_notes(pool)).collect()
    })
}

fn with_notes(
    table: Option<String>,
    pools: &[current::PoolStatus],
    notes: fn(&current::PoolStatus) -> Vec<String>,
) -> String {
    let mut text = table.unwrap_or("no pools".into());
    let notes = pools.iter().flat_map(|pool| {
        notes(pool).into_iter().map(|note| plain(&format!("{}: {note}", pool.name)))
    });
    for (index, note) in notes.enumerate() {
        text += if index == 0 { "\n\n" } else { "\n" };
        text += &note;
    }
    text
}

fn team(team: &current::TeamStatus) -> [(&'static str, String); 5] {
    let budgets = team.budgets.iter().map(|it| {
        let state = if it.spent >= it.limit { " (used up)" } else { "" };
        format!("{} of {} this {}{state}", money(it.spent), money(it.limit), it.period)
    });
    [
        ("TEAM", team.name.clone()),
        ("JOBS", jobs(team.job_count, team.queued_job_count)),
        ("USES", amounts(&team.used)),
        ("QUOTA", amounts(&team.max_resources)),
        ("BUDGET", Vec::from_iter(budgets).join(", ")),
    ]
}

fn jobs(live: i64, queued: i64) -> String {
    if queued == 0 { live.to_string() } else { format!("{live} ({queued} queued)") }
}

fn row(pool: &current::PoolStatus) -> [(&'static str, String); 10] {
    let states = [
        (pool.starting_vm_count, "starting"),
        (pool.draining_vm_count, "draining"),
        (pool.stopping_vm_count, "stopping"),
    ];
    let states = states.iter().filter(|(count, _)| *count > 0);
    let states: Vec<_> = states.map(|(count, state)| format!("{count} {state}")).collect();
    let in_use =
        pool.utilisation.iter().map(|(name, share)| format!("{name} {:.0}%", share * 100.0));
    let priced =
        pool.money_spent > 0.0 || pool.vm_types.iter().any(|vm_type| vm_type.price_per_hour > 0.0);
    let money = |amount: f64| if priced { format!("{amount:.3}") } else { String::new() };
    let vms = pool.vm_count;
    let in_use = if vms > pool.stopping_vm_count { in_use.collect() } else { vec!["-".into()] };
    let states =
        if states.is_empty() { String::new() } else { format!(" ({})", states.join(", ")) };
    let ratio = [pool.money_ratio, pool.lower_bound_ratio].into_iter().find(|ratio| *ratio > 0.0);
    [
        ("POOL", pool.name.clone()),
        ("PROVIDER", pool.provider.clone()),
        ("POLICY", pool.policy.clone()),
        ("JOBS", jobs(pool.job_count, pool.queued_job_count)),
        ("VMS", format!("{vms}{states}")),
        ("IN USE", in_use.join(" ")),
        ("VM HOURS", format!("{:.3}", pool.vm_seconds / 3600.0)),
        (
            "OVER BOUND",
            ratio.map_or("-".into(), |it| {
                if it < MOSTLY_IDLE { format!("{it:.3}x") } else { "mostly idle".into() }
            }),
        ),
        ("SPENT", money(pool.money_spent)),
        ("PER HOUR", money(pool.price_per_hour)),
    ]
}

fn launch_notes(pool: &current::PoolStatus) -> impl Iterator<Item = String> {
    let failures = trouble::streak("starting", &pool.launch_trouble).into_iter();
    failures.chain(trouble::pause(pool)).chain(pool.doubts.iter().map(trouble::doubt))
}

fn notes(pool: &current::PoolStatus) -> Vec<String> {
    let mut notes = Vec::new();
    if pool.shut_down {
        notes.push(format!("shut down; `fleetfit resume {}` lets it take jobs again", pool.name));
    }
    notes.extend(launch_notes(pool));
    if !pool.credentials_warning.is_empty() {
        notes.push(format!("warning: {}", pool.credentials_warning));
    }
    let limit = if pool.limit.is_empty() { String::new() } else { format!(": {}", pool.limit) };
    if let jobs @ 1.. = pool.stranded_job_count {
        notes.push(format!("{jobs} job(s) wait for room under the pool's limits{limit}"));
    }
    if pool.moving_job_count + pool.moves_made > 0 {
        notes.push(format!(
            "{} job(s) are moving, and {} move(s) have been made",
            pool.moving_job_count, pool.moves_made
        ));
    }
    notes.extend(rules::notes(pool));
    match &pool.first_queued_job {
        Some(job) => notes.push(format!(
            "the first in the queue is {:?} ({}), which has waited {}: {}",
            job.job_id,
            amounts(&job.resources),
            age(job.create_time),
            job.reason
        )),
        None if pool.queued_job_count > pool.team_limited_job_count => {
            notes.push(format!("the limits allow no VM for any job in the queue{limit}"))
        }
        None => {}
    }
    if let jobs @ 1.. = pool.team_limited_job_count {
        notes.push(format!("{jobs} queued job(s) wait for their team's quota or budget"));
    }
    notes.extend(trouble::streak("listing", &pool.list_trouble));
    notes.extend(trouble::streak("stopping", &pool.stop_trouble));
    notes.extend(pool.probe_trouble.iter().map(|trouble| trouble.message.clone()));
    if pool.held_vm_count > 0 {
        notes.push(format!(
            "{} VM(s) are held after a restore: they take no jobs and do not close until `fleetfit lift {}`",
            pool.held_vm_count, pool.name
        ));
    }
    if let vms @ 1.. = pool.outdated_vm_count {
        notes.push(format!("{vms} VM(s) have old settings, and drain a few at a time"));
    }
    if let strays @ 1.. = pool.stray_count - pool.stranger_count {
        notes.push(format!("{strays} lost or leftover instance(s) count until they are seen gone; `fleetfit vms` lists them"));
    }
    if pool.stranger_count > 0 {
        let remedy = "they are kept until `fleetfit close VM --force`";
        notes.push(format!(
            "{} VM(s) carry this fleet's id but are not in its history; {remedy}",
            pool.stranger_count
        ));
        let line =
            |vm: &current::Stranger| format!("  {} ({}) {}", vm.vm_id, vm.provider_id, vm.address);
        notes.extend(pool.strangers.iter().map(line));
    }
    notes
}
