//! Credentials are cached, refreshed, and never those of another account.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_credential_types::credential_fn::provide_credentials_fn;
use aws_credential_types::provider::error::CredentialsError;
use fleetfit_core::Name;
use fleetfit_provider::ec2::Ec2;
use fleetfit_provider::{ErrorKind, Provider};
use parking_lot::Mutex;
use serde_json::json;

use super::cloud::{ACCOUNT, OTHER_ACCOUNT};
use super::{SECRET, Server, launch, ours, settings, skip_seconds, start};

/// A provider whose source of credentials the test controls.
struct Bench {
    server: Server,
    ec2: Ec2,
    /// What the source gives, or `None` if it fails; and how often it was asked.
    source: Arc<Mutex<(Option<Credentials>, u32)>>,
}

impl Bench {
    async fn new(key: &str, lasts_seconds: u64) -> Self {
        let server = Server::start().await;
        let source = Arc::new(Mutex::new((None, 0)));
        let shared = source.clone();
        let provider = provide_credentials_fn(move || {
            let (credentials, loads) = &mut *shared.lock();
            *loads += 1;
            let given = Option::clone(credentials);
            async { given.ok_or_else(|| CredentialsError::provider_error("no. Stderr: private")) }
        });
        let ec2 = Ec2::with_credentials(settings(&server.url, json!({})), provider).await.unwrap();
        let bench = Self { server, ec2, source };
        bench.give(key, lasts_seconds);
        bench
    }

    fn give(&self, key: &str, lasts_seconds: u64) {
        let expiry = SystemTime::now() + Duration::from_secs(lasts_seconds);
        let token = Some("dummy-token".into());
        self.source.lock().0 = Some(Credentials::new(key, SECRET, token, Some(expiry), "test"));
    }

    /// The key that a listing is signed with.
    async fn key(&self) -> String {
        self.ec2.list(&ours()).await.unwrap();
        self.server.cloud().log.last().unwrap().0.clone()
    }
}

#[tokio::test]
async fn credentials_are_loaded_once_and_again_before_they_expire() {
    let bench = Bench::new("FIRST", 600).await;
    assert_eq!(tokio::join!(bench.key(), bench.key()).0, "FIRST");
    bench.give("SECOND", 3600);
    skip_seconds(200).await;
    assert_eq!(bench.key().await, "FIRST");
    skip_seconds(101).await;
    assert_eq!(bench.key().await, "SECOND");
    assert_eq!(bench.source.lock().1, 2);
    assert_eq!(bench.server.cloud().calls("GetCallerIdentity").len(), 2);
}

#[tokio::test]
async fn a_failed_refresh_matters_only_once_the_old_credentials_expire() {
    let bench = Bench::new("FIRST", 600).await;
    bench.key().await;
    bench.source.lock().0 = None;
    skip_seconds(301).await;
    assert_eq!([bench.key().await, bench.key().await], ["FIRST", "FIRST"]);
    assert_eq!(bench.source.lock().1, 2, "a failing source is not asked for every call");

    let bench = Bench::new("EXPIRING", 5).await;
    bench.key().await;
    bench.source.lock().0 = None;
    let error = launch(&bench.ec2, 1).await.unwrap_err();
    assert!(error.message.starts_with("no AWS credentials could be loaded"), "{error}");
    assert!(!error.message.contains("private"), "{error}");
    assert_eq!(error.kind, ErrorKind::Invalid);
}

#[tokio::test]
async fn a_revoked_key_is_replaced_without_failing_the_launch() {
    let bench = Bench::new("FIRST", 3600).await;
    bench.key().await;
    bench.server.cloud().revoked_keys.push("FIRST");
    bench.give("SECOND", 3600);
    launch(&bench.ec2, 1).await.unwrap();
    assert_eq!(bench.server.cloud().machines.len(), 1);
}

#[tokio::test]
async fn a_changed_account_is_an_error_and_not_an_empty_listing() {
    let bench = Bench::new("FIRST", 5).await;
    launch(&bench.ec2, 1).await.unwrap();
    assert_eq!(bench.ec2.account().await.unwrap(), ACCOUNT);
    bench.give("OTHER", 3600);
    let error = bench.ec2.list(&ours()).await.unwrap_err();
    assert!(error.message.contains(ACCOUNT) && error.message.contains(OTHER_ACCOUNT), "{error}");
    bench.give("SECOND", 3600);
    assert_eq!(bench.ec2.list(&ours()).await.unwrap().len(), 1);
}

#[tokio::test]
async fn the_configured_account_is_checked_before_any_call_to_ec2() {
    let sts = Server::start().await;
    let (server, ec2) = start(json!({"account": OTHER_ACCOUNT, "sts_endpoint": sts.url})).await;
    assert_eq!(launch(&ec2, 1).await.unwrap_err().kind, ErrorKind::Invalid);
    assert_eq!((server.cloud().log.len(), sts.cloud().log.len()), (0, 1));
}

#[tokio::test]
async fn a_missing_spot_role_is_a_refusal_and_no_fault_of_the_credentials() {
    let bench = Bench::new("FIRST", 3600).await;
    let code = "AuthFailure.ServiceLinkedRoleCreationNotPermitted";
    bench.server.cloud().fail("RunInstances", 403, code);
    assert_eq!(launch(&bench.ec2, 1).await.unwrap_err().kind, ErrorKind::Invalid);
    assert_eq!(bench.source.lock().1, 1);
}

#[tokio::test]
async fn only_the_expected_account_is_accepted_whichever_comes_first() {
    let expected = Name::from(ACCOUNT);
    for was_used in [false, true] {
        let bench = Bench::new("OTHER", 3600).await;
        if was_used {
            assert_eq!(bench.ec2.identify(None).await, Ok(Some(OTHER_ACCOUNT.into())));
        }
        let error = bench.ec2.identify(Some(&expected)).await.unwrap_err();
        assert!(error.message.contains(ACCOUNT) && error.message.contains(OTHER_ACCOUNT));
        assert_eq!(bench.ec2.list(&ours()).await, Err(error.clone()));

        bench.give("FIRST", 5);
        assert_eq!(bench.ec2.identify(Some(&expected)).await, Ok(Some(expected.clone())));
        bench.give("OTHER", 3600);
        assert_eq!(bench.ec2.list(&ours()).await, Err(error));
        assert!(bench.server.cloud().calls("DescribeInstances").is_empty());
    }
}

#[tokio::test]
async fn the_configured_account_must_be_the_expected_one() {
    let (server, ec2) = start(json!({"account": ACCOUNT})).await;
    let error = ec2.identify(Some(&OTHER_ACCOUNT.into())).await.unwrap_err();
    assert!(error.message.starts_with(&format!("account is set to {ACCOUNT}")), "{error}");
    assert!(error.message.contains(OTHER_ACCOUNT), "{error}");
    assert_eq!(ec2.list(&ours()).await.unwrap_err().kind, ErrorKind::Invalid);
    assert!(server.cloud().calls("DescribeInstances").is_empty());
}

#[tokio::test]
async fn the_server_refuses_a_wrong_signature() {
    let server = Server::start().await;
    let wrong = Credentials::new("DUMMY", "wrong", Some("dummy-token".into()), None, "test");
    let ec2 = Ec2::with_credentials(settings(&server.url, json!({})), wrong).await.unwrap();
    let error = ec2.list(&ours()).await.unwrap_err();
    assert!(error.message.contains("SignatureDoesNotMatch"), "{error}");
}

/// The chain reads the environment, so the test runs itself again in one of its own making.
#[tokio::test]
async fn the_standard_chain_follows_a_rotated_file() {
    const URL: &str = "FLEETFIT_TEST_EC2_URL";
    const FILE: &str = "AWS_SHARED_CREDENTIALS_FILE";
    if let Ok(url) = std::env::var(URL) {
        let ec2 = Ec2::connect(settings(&url, json!({}))).await.unwrap();
        for key in ["FIRST", "SECOND"] {
            let profile = format!(
                "[default]\naws_access_key_id = {key}\naws_secret_access_key = {SECRET}\n\
                 aws_session_token = dummy-token\n"
            );
            std::fs::write(std::env::var(FILE).unwrap(), profile).unwrap();
            ec2.list(&ours()).await.unwrap();
            skip_seconds(901).await;
        }
        return;
    }
    let (server, home) = (Server::start().await, tempfile::tempdir().unwrap());
    let child = tokio::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "ec2::credentials::the_standard_chain_follows_a_rotated_file"])
        .env_clear()
        .envs([(URL, server.url.as_str()), ("AWS_EC2_METADATA_DISABLED", "true")])
        .envs([("HOME", home.path()), (FILE, &home.path().join("credentials"))])
        .kill_on_drop(true)
        .output();
    let output = child.await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    let keys: Vec<_> = server.cloud().log.iter().map(|(key, _)| key.clone()).collect();
    assert_eq!(keys, ["FIRST", "FIRST", "SECOND", "SECOND"]);
}
