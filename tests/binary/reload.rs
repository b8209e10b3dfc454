//! SIGHUP.

use crate::daemon::*;

#[tokio::test]
async fn a_reload_changes_the_pools_and_a_bad_one_changes_nothing() {
    let daemon = Daemon::serving("[pools.default]\nmax_vms = 1").await;
    daemon.run("place a cpu=8 --wait");
    for (bad, words) in [
        ("[pools.default]\nmax_vm = 2", "pools.default.max_vm is an unknown key"),
        ("[pools.other]", "is no longer configured, but still has 1 VM(s)"),
        (
            "[pools.default]\n[auth.tokens.a]\nrole = 'read'\nfile = 'missing'",
            "auth.tokens.a is in missing",
        ),
    ] {
        daemon.configure(bad);
        let outcome = daemon.reload().await;
        assert!(outcome.contains(words), "{outcome}");
        assert_eq!(daemon.cli(&["place", "b", "cpu=8"]).status.code(), Some(5));
    }
    assert!(daemon.get("/metrics", "").1.contains("fleetfit_config_reload_successful 0"));

    daemon.configure("[pools.default]\nmax_vms = 2\nprovider = { kind = 'mock', zones = ['east'] }\n[pools.other]");
    assert!(daemon.reload().await.contains("reloaded"));
    daemon.run("place b cpu=8 --wait");
    daemon.run("place c cpu=8 --wait --pool other");
    let zones: Vec<_> = daemon.vms().await.into_iter().map(|vm| vm.zone).collect();
    assert_eq!((zones, daemon.mock_vms().len()), (["", "east", ""].map(String::from).into(), 2));
}
