//! `auto` from outside: its events, `status`, and its agreement with the simulator.

use fleetfit_core::{PoolSpec, Price, TypeRule, VmId, VmType};
use fleetfit_proto::v1::operation::Request;
use fleetfit_proto::v1::operation_result::Result as Outcome;
use fleetfit_sim::trace::{self, ReadOptions};
use fleetfit_sim::{Scenario, simulate};

use crate::daemon::*;

const AUTO_POLICY: &str =
    "[pools.default]\npolicy = 'auto'\nvm_types = [{ name = 'only', capacity = { cpu = 16 } }]\n";

/// First Fit leaves each small job alone on a VM, which the hybrid does not.
pub(crate) async fn make_it_switch(daemon: &Daemon) {
    let pair = |n| [place(&format!("large-{n}"), "cpu=15"), place(&format!("small-{n}"), "cpu=1")];
    daemon.batch((0..8).flat_map(pair).map(Request::Place)).await;
    daemon.batch((0..8).map(|n| Request::Release(release(&format!("large-{n}"))))).await;
    eventually("it switches", async || (followed(daemon).await? != "first-fit").then_some(()))
        .await;
}

pub(crate) async fn followed(daemon: &Daemon) -> Option<String> {
    let rules = daemon.status().await.pools.remove(0).rule_costs;
    Some(rules.into_iter().find(|it| it.followed)?.rule)
}

#[tokio::test]
async fn a_switch_is_an_event_shows_in_status_and_survives_a_kill() {
    let mut daemon = Daemon::serving(AUTO_POLICY).await;
    assert!(daemon.run("status --rules").contains("No rules have been compared"));
    make_it_switch(&daemon).await;
    daemon.restart().await;
    assert_eq!(followed(&daemon).await.unwrap(), "hybrid-first-fit");

    let status = daemon.run("status --rules");
    assert!(
        status.contains("policy follows hybrid-first-fit") && status.contains("VM hours"),
        "{status}"
    );
    let events = daemon.run(&format!("watch --after 0 --count {}", daemon.status().await.revision));
    assert!(
        events.contains("policy is now hybrid-first-fit and not first-fit: it would have cost"),
        "{events}"
    );
    assert_eq!(daemon.run("record").lines().count(), 17);
}

#[tokio::test]
async fn auto_chooses_types_alike_in_the_daemon_and_the_simulator() {
    let sizes = [(4, 0.25), (16, 0.8), (64, 2.9)];
    let row = |(cpu, price)| {
        format!("{{ name = 'c{cpu}', capacity = {{ cpu = {cpu} }}, price_per_hour = {price} }}")
    };
    let config =
        format!("[pools.default]\ntype_rule = 'auto'\nvm_types = [{}]", sizes.map(row).join(","));
    let (daemon, mut decided) = (Daemon::serving(&config).await, Vec::new());
    for (round, count) in [1, 70, 3, 12, 150, 2, 30].into_iter().enumerate() {
        let job = |n| Request::Place(place(&format!("{round}-{n}"), &format!("cpu={}", 1 + n % 3)));
        for outcome in daemon.batch((0..count).map(job)).await {
            let Outcome::Place(placed) = outcome else { panic!("{outcome:?}") };
            decided.push(placed.job.unwrap().vm_id.parse::<VmId>().unwrap().number);
        }
        daemon.run(&format!("release {round}-0"));
    }
    let opened: std::collections::BTreeSet<_> =
        daemon.vms().await.into_iter().map(|vm| vm.vm_type).collect();
    assert!(opened.len() > 1, "{opened:?}");

    let types = sizes.map(|(cpu, price)| VmType {
        price: Price::per_hour(price).unwrap(),
        ..VmType::new(&format!("c{cpu}"), format!("cpu={cpu}").parse().unwrap())
    });
    let options = ReadOptions { capacities: vec![types[2].capacity.clone()], ..Default::default() };
    let recorded = trace::read(daemon.run("record").as_bytes(), &options).unwrap();
    let mut spec = PoolSpec::new("default", types);
    spec.type_rule = TypeRule::Auto;
    let mut simulated = Vec::new();
    simulate(&recorded, &Scenario::new(spec), |_, vm| simulated.push(vm.number)).unwrap();
    assert_eq!(decided, simulated);
}

#[test]
fn the_simulator_reports_switches_and_the_bound_in_money() {
    let place = Daemon::new(&AUTO_POLICY.replace("} }]", "}, price_per_hour = 3600 }]"));
    let trace = format!("arrival,departure,cpu\n{}", "0,10,15\n0,1000,1\n".repeat(8));
    std::fs::write(place.path("trace.csv"), trace).unwrap();
    let report = place.json("simulate trace.csv --config fleetfit.toml --policy auto");
    let result = &report["results"][0];
    assert_eq!(
        (&result["cost"], &result["switches"].as_array().unwrap().len()),
        (&8000.0.into(), &1)
    );
    assert_eq!(report["lower_bound_cost"], 1070.0, "{report}");
}
