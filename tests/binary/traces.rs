//! The real traces, which are not in the repository. `FLEETFIT_TEST_TRACES` names their folder.

use crate::daemon::*;

/// A trace, the capacity of a VM, and figures from an independent linear scan: the lower bound,
/// First Fit's VM time, and the VMs that it opens.
const TRACES: [(&str, &str, f64, f64, u64); 3] = [
    ("azure", "cpu=32,memory=131072", 240933000.0, 258559800.0, 3123),
    ("philly", "gpu=8", 384486852.0, 431524028.0, 4171),
    ("ricc", "cpu=8", 574547412.0, 635115232.0, 22968),
];

fn path(trace: &str) -> String {
    let folder = std::env::var("FLEETFIT_TEST_TRACES")
        .expect("FLEETFIT_TEST_TRACES names the folder of traces");
    format!("{folder}/{trace}.csv.gz")
}

#[tokio::test]
#[ignore = "needs the real traces"]
async fn replay_through_the_daemon_gives_the_reference_figures() {
    for (trace, capacity, bound, first_fit, opened) in TRACES {
        let daemon = Daemon::serving(&format!(
            "[[pools.default.vm_types]]\nname = 't'\ncapacity = {{ {capacity} }}"
        ))
        .await;
        let report = daemon.json(&format!("replay {}", path(trace)));
        assert_eq!(report["lower_bound_vm_seconds"], bound, "{trace}");
        assert_eq!(report["vm_seconds"], first_fit, "{trace}");
        assert_eq!(report["vms_opened"], opened, "{trace}");
    }
}

#[tokio::test]
#[ignore = "needs the real traces"]
async fn the_simulator_gives_every_reference_figure() {
    let others: [&[(&str, f64)]; 3] = [
        &[("next-fit", 816606600.0), ("move-to-front", 264457200.0)],
        &[
            ("next-fit", 628756995.0),
            ("move-to-front", 452914118.0),
            ("best-fit", 434874129.0),
            ("worst-fit", 478001270.0),
        ],
        &[
            ("next-fit", 781008330.0),
            ("move-to-front", 644568968.0),
            ("best-fit", 640637573.0),
            ("worst-fit", 725628702.0),
        ],
    ];
    for ((trace, capacity, bound, first_fit, opened), others) in TRACES.into_iter().zip(others) {
        let policies: String = others.iter().map(|(policy, _)| format!(",{policy}")).collect();
        let report = Daemon::new("").json(&format!(
            "simulate {} --capacity {capacity} --policy first-fit{policies}",
            path(trace)
        ));
        assert_eq!(report["lower_bound_vm_seconds"], bound, "{trace}");
        assert_eq!(report["results"][0]["vms_opened"], opened, "{trace}");
        for (at, (policy, vm_seconds)) in
            [("first-fit", first_fit)].iter().chain(others).enumerate()
        {
            assert_eq!(report["results"][at]["vm_seconds"], *vm_seconds, "{policy} on {trace}");
        }
    }
}

#[test]
#[ignore = "needs the real traces"]
fn measured_sizing_saves_a_tenth_and_harms_few_jobs() {
    let ratios = [
        ("cws-atacseq", "cpu=16,memory=131072"),
        ("cws-nanoseq", "cpu=16,memory=131072"),
        ("sizey-chipseq", "cpu=32,memory=65536"),
        ("sizey-eager", "cpu=16,memory=65536"),
        ("sizey-iwd", "cpu=32,memory=65536"),
        ("lanl-early", "memory=4096"),
        ("hpc2n-early", "cpu=32"),
    ]
    .map(|(trace, capacity)| {
        let report = Daemon::new("").json(&format!(
            "simulate {} --capacity {capacity} --policy first-fit --sizing measured",
            path(&format!("use/{trace}"))
        ));
        let figure = |key| report["results"][0]["sizing"][key].as_f64().unwrap();
        let (ratio, slowdown) = (1.0 - figure("saving"), figure("slowdown"));
        let killed = figure("killed_jobs") / report["jobs"].as_f64().unwrap();
        println!(
            "{trace}: {ratio:.3} of the VM time, {:.2}% killed, {slowdown:.3} times as long",
            100.0 * killed
        );
        assert!(ratio <= 1.01 && killed <= 0.005 && slowdown <= 1.06);
        ratio
    });
    assert!(ratios.iter().sum::<f64>() / 7.0 <= 0.905, "{ratios:?}");
}
