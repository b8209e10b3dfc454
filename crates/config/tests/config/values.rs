//! How each key is parsed, what its default is, and which keys a reload may change.

use std::time::Duration;

use fleetfit_core::{HeadroomUnit, Price, TypeRule};

use crate::{refusal, settings};

#[test]
fn no_settings_give_one_pool_of_mock_vms_with_first_fit_on_loopback() {
    let config = settings("");
    let [pool] = &config.pools[..] else { panic!("{:?}", config.pools) };
    assert_eq!((&*pool.spec.name, &*pool.spec.provider), ("default", "mock"));
    assert_eq!(pool.spec.policy.name, "first-fit");
    assert_eq!(pool.spec.vm_types[0].capacity.to_string(), "cpu=8,gpu=1,memory=32Gi");
    assert_eq!((pool.spec.max_vms, pool.spec.max_price, &pool.spec.headroom), (None, None, &None));
    assert_eq!(config.listen.to_string(), "127.0.0.1:50051");
    assert!(config.etcd.is_none() && config.tls.is_none() && config.auth.tokens.is_empty());
}

#[test]
fn each_key_of_a_pool_reaches_its_own_field() {
    let config = settings(
        r#"
        [pools.a]
        policy = "lifetime"
        class_label = "kind"
        type_rule = "cheapest"
        max_vms = 3
        max_price_per_hour = 4.5
        max_queued = 6
        idle_timeout = "7s"
        max_vm_age = "8h"
        drain_outdated = true
        billing = { minimum = "9s", increment = "10s", close_margin = "11s" }
        headroom = { vms = 2, idle_after = "12m" }
        consolidation = { moves_per_100_jobs = 13, timeout = "14s", interval = "15s" }
        provider = { kind = "mock", poll_interval = "16s", start_timeout = "17s" }

        [[pools.a.vm_types]]
        name = "t"
        capacity = { cpu = 4, gpu = 2 }
        reserved.cpu = "500m"
        price_per_hour = 0.25
        devices = ["gpu"]
        spot = true
        "#,
    );
    let (spec, tuning) = (&config.pools[0].spec, &config.pools[0].tuning);
    let (vm_type, headroom) = (&spec.vm_types[0], spec.headroom.as_ref().unwrap());
    assert_eq!((&*spec.policy.name, &*spec.policy.class_label), ("lifetime", "kind"));
    assert_eq!((spec.type_rule, spec.drain_outdated), (TypeRule::Cheapest, true));
    assert_eq!((spec.max_vms, spec.max_price, spec.max_queued), (Some(3), Price::per_hour(4.5), 6));
    assert_eq!((headroom.jobs, spec.headroom_unit), (2, HeadroomUnit::Vms));
    assert_eq!(spec.consolidation.moves_per_100_jobs, 13.0);
    let spans = [
        spec.idle_timeout,
        spec.max_vm_age.unwrap(),
        vm_type.billing.minimum,
        vm_type.billing.increment,
        spec.close_margin,
        headroom.idle_after.unwrap(),
        spec.consolidation.timeout,
        spec.consolidation.interval,
        tuning.poll_interval,
        tuning.start_timeout,
    ];
    assert_eq!(spans, [7, 8 * 3600, 9, 10, 11, 12 * 60, 14, 15, 16, 17].map(Duration::from_secs));
    assert_eq!(vm_type.usable().to_string(), "cpu=3500m,gpu=2");
    assert_eq!((vm_type.price.as_f64(), vm_type.spot, &*vm_type.devices[0]), (0.25, true, "gpu"));
}

#[test]
fn a_reload_changes_pools_and_access_but_not_what_is_bound_at_the_start() {
    let old = settings("listen = '127.0.0.1:1'\ndata_dir = 'old'\nlimits.max_watchers = 1");
    let new = settings(
        "listen = '127.0.0.1:2'\ndata_dir = 'new'\nlimits.max_watchers = 2\n\
         pools.b.max_vms = 9\nauth.tokens.t = { role = 'read', file = 'token' }",
    );
    let both = old.reloaded(&new);
    assert_eq!((&both.pools, &both.auth), (&new.pools, &new.auth));
    assert_eq!((both.listen, &both.data_dir, both.limits), (old.listen, &old.data_dir, old.limits));
}

#[test]
fn only_a_change_to_its_provider_makes_a_pool_connect_again() {
    let pool = |rest: &str| settings(&format!("[pools.a]\n{rest}")).pools.remove(0);
    assert!(pool("").connects_like(&pool("max_vms = 1")));
    assert!(!pool("").connects_like(&pool("provider = { kind = 'mock', zones = ['east'] }")));
}

#[test]
fn settings_for_etcd_are_checked_before_any_call() {
    let url = "endpoints = ['http://127.0.0.1:1']";
    for (keys, words) in [
        ("".into(), "store.endpoints needs at least one URL"),
        (
            "endpoints = ['http://a:b@127.0.0.1:1']".into(),
            "store.endpoints must not hold credentials",
        ),
        (format!("{url}\nlease = '2500ms'"), "store.lease must be whole seconds"),
        (format!("{url}\ncert_file = 'c'"), "store.cert_file and key_file go together"),
        (format!("{url}\nuser = 'u'"), "store.user goes with either password_file or password_env"),
        (format!("{url}\nprefix = '/'"), "store.prefix must not be empty"),
    ] {
        let error = refusal(&format!("[store]\nkind = 'etcd'\n{keys}"));
        assert!(error.contains(words), "{error}");
    }
}
