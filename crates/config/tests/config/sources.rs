//! Configuration files, variables and flags.

use fleetfit_config::Flags;

use crate::load;

#[test]
fn an_error_names_the_file_and_the_key() {
    let vm_type = "[[pools.a.vm_types]]\nname = 't'\n";
    for (file, words) in [
        ("lisen = 'x'".into(), "lisen is an unknown key"),
        ("listen = 'here'".into(), r#"listen is "here""#),
        ("[pools.a]\nmax_vm = 1".into(), "pools.a.max_vm is an unknown key"),
        (
            "[pools.a]\nmax_vms = 1.5".into(),
            r#"pools.a.max_vms is "1.5"; it must be a whole number"#,
        ),
        (
            "[pools.a]\nidle_timeout = 30".into(),
            r#"pools.a.idle_timeout is "30"; it must be a duration with a unit"#,
        ),
        (
            "[pools.a]\npolicy = 'best'".into(),
            r#"pools.a.policy is "best", which is not one of first-fit"#,
        ),
        ("[pools.a.headroom]\njobs = 1\nvms = 1".into(), "pools.a.headroom has both jobs and vms"),
        (
            "[pools.a.headroom]\nidle_after = '1m'".into(),
            "pools.a.headroom needs the key jobs, or vms",
        ),
        ("[pools.a.headroom]\njobs = 1".into(), "pools.a.headroom needs the key resources"),
        (
            "pools.a.billing.close_margin = '0s'".into(),
            "pools.a.billing.close_margin must be at least 1s",
        ),
        ("[pools.'a b']".into(), "pools.a b.name must be"),
        ("[pools.a.provider]\nkind = 'oci'".into(), r#"pools.a.provider.kind is "oci""#),
        (
            "[pools.a.provider]\nkind = 'mock'\ndelay = '1s'".into(),
            "pools.a.provider.delay is an unknown key",
        ),
        ("[pools.a.provider]\nkind = 'mock'\nburst = 0".into(), "pools.a.provider.burst is"),
        (
            "[pools.a.provider]\nkind = 'mock'\nfaults.invalid = 2".into(),
            "pools.a.provider.faults.invalid is 2",
        ),
        (
            format!("{vm_type}capacity = {{ cpu = '8 cores' }}"),
            r#"pools.a.vm_types[0].capacity is not valid: cpu="8 cores""#,
        ),
        (vm_type.to_owned(), "pools.a.vm_types[0].capacity is empty"),
        (
            format!("{vm_type}capacity.cpu = 1\nreserved.cpu = 1"),
            "pools.a.vm_types[0].reserved has cpu=1",
        ),
        ("[pools.a\n".into(), "TOML parse error at line 1"),
        (format!("a = {}", "[".repeat(100_000)), "TOML parse error"),
    ] {
        let error = load(&file, &[], Flags::default()).unwrap_err();
        assert!(error.contains(&format!("my.toml: {words}")), "{error}");
    }
    let error =
        load("", &[("FLEETFIT_POOLS__DEFAULT__MAX_VMS", "many")], Flags::default()).unwrap_err();
    assert!(
        error.starts_with("FLEETFIT_POOLS__DEFAULT__MAX_VMS: pools.default.max_vms"),
        "{error}"
    );
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let file = "listen = '127.0.0.1:1'\ndata_dir = 'file'\n[pools.default]\nmax_vms = 1\nidle_timeout = '5s'";
    let variables = [
        ("FLEETFIT_LISTEN", "127.0.0.1:2"),
        ("FLEETFIT_DATA_DIR", "variable"),
        ("FLEETFIT_POOLS__DEFAULT__MAX_VMS", "2"),
        ("FLEETFIT_PORT", "set by Kubernetes"),
    ];
    let mut flags = Flags::default();
    (flags.data_dir, flags.capacity) = (Some("flag".into()), "gpu=8".parse().ok());
    let config = load(file, &variables, flags).unwrap();
    let pool = &config.pools[0].spec;
    assert_eq!((config.listen.port(), config.data_dir.to_str()), (2, Some("flag")));
    assert_eq!((pool.max_vms, pool.idle_timeout.as_secs()), (Some(2), 5));
    assert_eq!(pool.vm_types[0].capacity.to_string(), "gpu=8");
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let file = "# café\n[[pools.GPU.vm_types]]\nname = 'g5.xlarge'\ncapacity = { cpu = 4, 'nvidia.com/gpu' = 0.5 }\n";
    let clean = load(file, &[], Flags::default()).unwrap();
    assert_eq!(clean.pools[0].spec.name, "GPU");
    assert_eq!(clean.pools[0].spec.vm_types[0].capacity.to_string(), "cpu=4,nvidia.com/gpu=500m");
    let windows = format!("\u{feff}{}", file.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [windows.as_bytes(), &utf16] {
        assert_eq!(load(saved, &[], Flags::default()).unwrap().pools, clean.pools);
    }
    assert!(
        load(b"\n# caf\xe9", &[], Flags::default()).unwrap_err().contains("line 2 is not UTF-8")
    );
}

#[cfg(not(feature = "etcd"))]
#[test]
fn a_build_without_etcd_says_how_to_get_it() {
    let error =
        load("store = { kind = 'etcd', endpoints = ['127.0.0.1:1'] }", &[], Flags::default())
            .unwrap_err();
    assert!(
        error.contains("store.kind is etcd, but this build has no etcd")
            && error.contains("--features etcd"),
        "{error}"
    );
}
