//! The `[servers.NAME]` tables.

use fleetfit_config::ServerAddress;

use crate::{refusal, settings};

/// The least that a server needs, with these lines in place of those that have the same keys.
fn with(lines: &str) -> String {
    let least = ["command = ['game']", "resources = { cpu = 1 }", "pools = ['here']"];
    let kept = least.iter().filter(|own| !lines.contains(own.split_inclusive('=').next().unwrap()));
    let kept = String::from_iter(kept.map(|line| format!("{line}\n")));
    format!(
        "pools.here = {{ provider.kind = 'local', ports = '9000-9001' }}
        pools.mock = {{}}
        [servers.arena]
        {kept}{lines}"
    )
}

#[test]
fn each_key_reaches_its_own_field() {
    let plain = settings(&with("")).servers.remove(0);
    assert_eq!((plain.ready, plain.address, plain.max_session), (1, ServerAddress::Public, None));
    let lines = "ready = 3\nready_timeout = '4s'\nidle_after = '5s'\nmax_session = '6s'
        on_drain = 'USR1'\naddress = 'play.example'\nports = ['game/udp']";
    let full = settings(&with(lines)).servers.remove(0);
    let spans = [Some(full.ready_timeout), full.idle_after, full.max_session];
    assert_eq!((full.ready, spans.map(|it| it.unwrap().as_secs())), (3, [4, 5, 6]));
    assert_eq!(
        (full.on_drain, full.address),
        (Some(10), ServerAddress::Host("play.example".into()))
    );
    assert_eq!(Vec::from_iter(full.job.ports().map(|port| port.name)), ["game"]);
}

#[test]
fn a_mistake_names_its_key_and_the_remedy() {
    for (line, words) in [
        ("command = []", "command must list the program"),
        ("command = 'game --fast'", "command must be"),
        ("command = ['game', '$(FLEETFIT_PORT_game)']\nports = ['game/udp']", "in capitals"),
        ("resources = {}", "resources must say what one server needs"),
        ("resources = { cpu = 10000 }", "fits no VM type of the pool here"),
        ("pools = ['moon']", "the pools are here, mock"),
        ("pools = ['here', 'here']", "pools has here twice"),
        ("pools = ['mock']", "cannot run commands"),
        ("ports = ['game']", "game/udp"),
        ("ports = ['a/udp', 'b/udp', 'c/udp']", "9000-9001"),
        ("ready = 10001", "ready must be at most 10000"),
        ("idle_after = '0s'", "idle_after must be at least 1s"),
        ("secrets.KEY = {}", "secrets.KEY needs either file or env"),
        ("address = 'http://here'", "must be \"public\" or \"private\""),
        ("address = 'privat'", "must be \"public\" or \"private\""),
        ("ports = ['game/udp']\nenv.FLEETFIT_PORT_GAME = '1'", "is set by the daemon"),
        ("ports = ['a-b/udp', 'a_b/udp']", "both be in FLEETFIT_PORT_A_B"),
        ("redy = 2", "redy"),
    ] {
        let refusal = refusal(&with(line));
        assert!(refusal.contains("servers.arena.") && refusal.contains(words), "{line}: {refusal}");
    }
}
