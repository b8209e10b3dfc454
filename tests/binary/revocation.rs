//! What happens to open connections: when credentials are revoked, and when slots run out.

use std::fs;
use std::process::{Child, Stdio};

use tokio::net::TcpStream;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::access::{token, with_tokens};
use crate::certificates::issue;
use crate::daemon::*;

/// `fleetfit watch`, once it has had its first event. It ends when it cannot resume.
fn watcher(daemon: &Daemon, flags: &str) -> Child {
    let mut watch = command(BINARY);
    watch.args(["watch", "--after", "0", "--endpoint", &daemon.address]).args(flags.split(' '));
    let mut watch = watch
        .current_dir(&daemon.dir)
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    std::io::Read::read_exact(watch.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    watch
}

async fn closed(daemon: &Daemon, count: usize) {
    let closed =
        async || (daemon.log().matches("credential was revoked").count() == count).then_some(());
    eventually("the connection is closed", closed).await;
}

#[tokio::test]
async fn a_removed_token_loses_its_streams_and_the_others_keep_theirs() {
    let mut daemon = with_tokens("");
    daemon.start().await;
    daemon.run("place a cpu=1 --token-file place.token");
    let [mut revoked, mut kept] =
        ["read", "place"].map(|role| watcher(&daemon, &format!("--token-file {role}.token")));
    fs::write(daemon.path("admin.token"), token("unused")).unwrap();
    daemon.reload().await;
    let config = fs::read_to_string(daemon.path("fleetfit.toml")).unwrap();
    fs::write(daemon.path("new.token"), token("rotated")).unwrap();
    daemon.configure(&config.replace("read.token", "new.token"));
    daemon.reload().await;
    closed(&daemon, 1).await;
    assert_eq!(eventually("it ends", async || revoked.try_wait().unwrap()).await.code(), Some(8));
    assert!(kept.try_wait().unwrap().is_none());
    _ = (kept.kill(), kept.wait());
}

#[tokio::test]
async fn a_removed_authority_loses_its_connections() {
    let mut daemon =
        Daemon::new("[tls]\ncert_file = 'a.pem'\nkey_file = 'a.key'\nclient_ca_file = 'both.pem'");
    ["a", "b"].iter().for_each(|name| issue(daemon.dir.path(), name));
    let [a, b] =
        ["a", "b"].map(|name| fs::read_to_string(daemon.path(&format!("{name}-ca.pem"))).unwrap());
    fs::write(daemon.path("both.pem"), format!("{a}{b}")).unwrap();
    daemon.start().await;
    let flags = |name| format!("--ca-file a-ca.pem --cert-file {name}.pem --key-file {name}.key");
    daemon.run(&format!("place a cpu=1 {}", flags("a")));
    let watchers = ["a", "b"].map(|name| watcher(&daemon, &flags(name)));
    daemon.reload().await;
    fs::write(daemon.path("both.pem"), a).unwrap();
    daemon.reload().await;
    closed(&daemon, 1).await;
    daemon.run(&format!("resume default {}", flags("a")));
    assert!(
        daemon
            .log()
            .contains(r#"caller="certificate CN=rcgen self signed cert" target="pool default""#)
    );
    watchers.into_iter().for_each(|mut watcher| _ = (watcher.kill(), watcher.wait()));
}

#[tokio::test]
async fn the_log_of_an_operators_call_names_the_token_and_the_target() {
    let mut daemon = with_tokens("");
    daemon.start().await;
    let vm = daemon.json("place a cpu=1 --wait --token-file place.token")["job"]["vm_id"].clone();
    daemon.run(&format!("close {} --force --token-file admin.token", vm.as_str().unwrap()));
    let line = format!(
        r#"method="CloseVm" caller="token admin" target="{}, by force""#,
        vm.as_str().unwrap()
    );
    assert!(daemon.log().contains(&line), "{}", daemon.log());
    daemon.cli(&["shutdown", "none", "--token-file", "admin.token"]);
    assert!(daemon.log().contains(r#"method="ShutDownPool" caller="token admin" code=NotFound"#));
}

#[tokio::test]
async fn anonymous_connections_make_way_and_known_ones_do_not() {
    let mut daemon = with_tokens("limits.max_connections = 4");
    daemon.start().await;
    daemon.run("place a cpu=1 --token-file place.token");
    let mut known = watcher(&daemon, "--token-file read.token");
    let mut held = Vec::new();
    for _ in 0..6 {
        let watch = HealthClient::new(daemon.channel()).watch(HealthCheckRequest::default()).await;
        held.push((watch.unwrap(), TcpStream::connect(&daemon.address).await.unwrap()));
    }
    daemon.run("release a --token-file place.token");
    assert!(
        known.try_wait().unwrap().is_none() && daemon.cli(&["status"]).status.code() == Some(8)
    );
    _ = (known.kill(), known.wait());
}
