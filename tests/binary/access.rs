//! Tokens, roles and TLS.

use std::fs;

use tonic::Code;
use tonic::codegen::http::uri::PathAndQuery;

use crate::certificates::issue;
use crate::daemon::*;

const ROLES: [&str; 3] = ["read", "place", "admin"];

/// The least role for each RPC. `None` needs no credential.
fn least_role(method: &str) -> Option<&'static str> {
    match method {
        "Health/Check" | "Health/Watch" => None,
        "ServerReflection/ServerReflectionInfo" => Some("read"),
        _ => Some(match method.split_once('/').unwrap().1 {
            "ExplainPlace" | "GetJob" | "ListJobs" | "Watch" | "GetFleet" | "GetVm" | "ListVms" => {
                "read"
            }
            "Place" | "Release" | "Batch" | "Renew" | "AnswerMove" | "GrantLogin" | "Exec"
            | "ListPrivatePaths" => "place",
            "ListTasks" | "WaitTask" | "ListServers" | "GetCosts" => "read",
            "Claim" | "CancelClaim" => "place",
            "SubmitTask" | "DescribeTask" | "ReadLog" | "FetchOutputs" | "CancelTask"
            | "RerunTask" | "ForgetTask" => "place",
            "DrainVm" | "CloseVm" | "ShutDownPool" | "ResumePool" | "LiftHold" | "Backup" => {
                "admin"
            }
            _ => panic!("{method} has no rule in this test"),
        }),
    }
}

pub(crate) fn token(role: &str) -> String {
    format!("{role}-secret-0123456789")
}

pub(crate) fn with_tokens(more: &str) -> Daemon {
    let tables =
        ROLES.map(|role| format!("[auth.tokens.{role}]\nrole = '{role}'\nfile = '{role}.token'\n"));
    let daemon = Daemon::new(&format!("{more}\n{}", tables.concat()));
    ROLES.iter().for_each(|role| {
        fs::write(daemon.path(&format!("{role}.token")), token(role) + "\r\n").unwrap()
    });
    daemon
}

/// The paths of every RPC that the daemon describes.
fn rpcs() -> Vec<String> {
    use tonic_reflection::pb::{v1, v1alpha};
    let sets = [
        fleetfit_proto::DESCRIPTORS,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        v1::FILE_DESCRIPTOR_SET,
        v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let pools = sets.map(|set| prost_reflect::DescriptorPool::decode(set).unwrap());
    let services: Vec<_> = pools.iter().flat_map(|pool| pool.services()).collect();
    services
        .iter()
        .flat_map(|service| {
            service.methods().map(|method| format!("/{}/{}", service.full_name(), method.name()))
        })
        .collect()
}

#[tokio::test]
async fn every_rpc_and_route_needs_its_role() {
    let mut daemon = with_tokens("");
    daemon.wrapper = ["env", "FLEETFIT_LOG=info,fleetfit_daemon=trace"].map(String::from).into();
    daemon.start().await;
    let mut grpc = tonic::client::Grpc::new(daemon.channel());
    assert!(rpcs().len() >= 20);
    for caller in [None, Some("wrong"), Some("read"), Some("place"), Some("admin")] {
        let rank = |role: &str| ROLES.iter().position(|own| *own == role);
        let held = caller.and_then(rank);
        for path in rpcs() {
            let mut request = tonic::Request::new(());
            if let Some(caller) = caller {
                request
                    .metadata_mut()
                    .insert("authorization", format!("Bearer {}", token(caller)).parse().unwrap());
            }
            grpc.ready().await.unwrap();
            let codec = tonic_prost::ProstCodec::<(), ()>::default();
            let code = grpc
                .server_streaming(request, PathAndQuery::try_from(&path).unwrap(), codec)
                .await
                .err()
                .map(|e| e.code());
            let refusals = [Code::Unauthenticated, Code::PermissionDenied, Code::Unimplemented];
            let expected = match least_role(path.rsplit('.').next().unwrap()).and_then(rank) {
                needed if needed <= held => None,
                _ if held.is_none() => Some(Code::Unauthenticated),
                _ => Some(Code::PermissionDenied),
            };
            assert_eq!(
                code.filter(|code| refusals.contains(code)),
                expected,
                "{path} as {caller:?}"
            );
        }
        let header = caller
            .map(|caller| format!("Authorization: Bearer {}\r\n", token(caller)))
            .unwrap_or_default();
        let routes = [
            "/",
            "/dashboard.js",
            "/dashboard.css",
            "/api/overview",
            "/tasks",
            "/api/tasks",
            "/costs",
            "/api/costs",
            "/api/search?id=a",
            "/metrics",
        ];
        for (route, status) in
            routes.map(|route| (route, 200)).into_iter().chain([("/any/other", 404)])
        {
            assert_eq!(
                daemon.get(route, &header).0,
                if held.is_some() { status } else { 401 },
                "{route} as {caller:?}"
            );
        }
        assert_eq!(["/healthz", "/readyz"].map(|route| daemon.get(route, &header).0), [200, 200]);
    }
    // "anyone:read-secret-0123456789"
    assert_eq!(
        daemon.get("/", "Authorization: Basic YW55b25lOnJlYWQtc2VjcmV0LTAxMjM0NTY3ODk=\r\n").0,
        200
    );
    assert!(!daemon.log().contains("secret"));
}

#[tokio::test]
async fn clients_use_tls_certificates_and_tokens() {
    let mut daemon = with_tokens(
        "[tls]\ncert_file = 'a.pem'\nkey_file = 'a.key'\nclient_ca_file = 'b-ca.pem'\nclient_role = 'read'",
    );
    ["a", "b"].iter().for_each(|name| issue(daemon.dir.path(), name));
    daemon.start().await;
    let mutual = "--ca-file a-ca.pem --cert-file b.pem --key-file b.key";
    for (line, code) in [
        ("status".into(), 6),
        ("status --ca-file b-ca.pem".into(), 6),
        ("status --ca-file a-ca.pem --cert-file a.pem --key-file a.key".into(), 6),
        ("status --ca-file a-ca.pem --token-file admin.token".into(), 8),
        (format!("status {mutual}"), 0),
        (format!("place a cpu=1 {mutual}"), 8),
        (format!("place a cpu=1 {mutual} --token-file place.token"), 0),
    ] {
        let output = daemon.cli(&line.split(' ').collect::<Vec<_>>());
        assert_eq!(output.status.code(), Some(code), "{line}: {}", text(&output.stderr));
    }

    // A reload swaps the certificate and revokes a token.
    // As Notepad and PowerShell save them.
    for name in ["a-ca.pem", "b.pem", "b.key"] {
        let text = format!("\u{feff}{}", fs::read_to_string(daemon.path(name)).unwrap());
        let wide: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(daemon.path(&format!("marked-{name}")), text).unwrap();
        fs::write(daemon.path(&format!("wide-{name}")), wide).unwrap();
    }
    for saved in ["marked", "wide"] {
        daemon.run(&format!("status {}", mutual.replace("-file ", &format!("-file {saved}-"))));
    }
    fs::copy(daemon.path("a-ca.pem"), daemon.path("old-ca.pem")).unwrap();
    issue(daemon.dir.path(), "a");
    fs::copy(daemon.path("place.token"), daemon.path("old.token")).unwrap();
    fs::write(daemon.path("place.token"), token("rotated")).unwrap();
    assert!(daemon.reload().await.contains("reloaded"));
    for (line, code) in [
        (mutual.replace("a-ca", "old-ca"), 6),
        (format!("{mutual} --token-file old.token"), 8),
        (format!("{mutual} --token-file place.token"), 0),
    ] {
        let args: Vec<_> = ["release", "a"].into_iter().chain(line.split(' ')).collect();
        assert_eq!(daemon.cli(&args).status.code(), Some(code), "{line}");
    }
}

#[tokio::test]
async fn a_reload_cannot_turn_authentication_off() {
    let mut daemon = with_tokens("");
    daemon.start().await;
    daemon.configure("");
    assert!(
        daemon.reload().await.contains("auth.tokens is gone; turning that off takes a restart")
    );
    assert_eq!(daemon.cli(&["status"]).status.code(), Some(8));
}

/// `check` applies the rule that `serve` does, without listening anywhere.
#[test]
fn unsafe_settings_are_refused_and_no_secret_is_repeated() {
    let place = Daemon::new("");
    fs::write(place.path("short"), "secret").unwrap();
    for (config, words) in [
        (
            "listen = '0.0.0.0:50051'",
            "listen is 0.0.0.0:50051, beyond loopback, with no authentication",
        ),
        ("http_listen = '[::]:9151'", "http_listen is [::]:9151, beyond loopback"),
        (
            "auth.tokens.ci = { role = 'read', file = 'short' }",
            "auth.tokens.ci must be at least 16",
        ),
        (
            "auth.tokens.ci = { role = 'read', env = 'secret-0123456789' }",
            "names a variable that is not set",
        ),
        (
            "auth.tokens.ci = { role = 'read', token = 'secret-0123456789' }",
            "auth.tokens.ci.token is an unknown key",
        ),
        ("auth.tokens.ci = 'secret-0123456789'", "auth.tokens.ci must be"),
        (
            "tls = { cert_file = 'short', key_file = 'short' }",
            "tls.cert_file is short, which has no certificate",
        ),
    ] {
        place.configure(config);
        let error = text(&place.cli(&["check", "--config", "fleetfit.toml"]).stderr);
        assert!(error.contains(words) && !error.contains("secret"), "{error}");
    }
    place.configure("listen = '0.0.0.0:50051'\nauth.allow_unauthenticated = true");
    place.run("check --config fleetfit.toml");
}
