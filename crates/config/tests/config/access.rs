//! Tokens, and settings that would leave the daemon open.

use fleetfit_config::Role;
use fleetfit_config::credentials::Credentials;

use crate::{refusal, settings};

const SECRET: &str = "0123456789abcdef";

/// Reads the credentials of these settings, and of one admin's token for each of the `files`.
fn read(rest: &str, files: &[&[u8]]) -> Result<Credentials, String> {
    let (dir, mut text) = (tempfile::tempdir().unwrap(), format!("{rest}\n"));
    for (number, contents) in files.iter().enumerate() {
        let path = dir.path().join(format!("token{number}"));
        std::fs::write(&path, contents).unwrap();
        text += &format!("auth.tokens.t{number} = {{ role = 'admin', file = {path:?} }}\n");
    }
    Credentials::read(&settings(&text)).map_err(|error| error.to_string())
}

#[test]
fn a_token_is_the_same_however_its_file_was_saved() {
    let windows = format!("\u{feff}{SECRET}\r\n");
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [SECRET.as_bytes(), windows.as_bytes(), &utf16] {
        let token = read("", &[saved]).unwrap().tokens.remove(0);
        assert_eq!((&*token.name, &*token.secret, token.role), ("t0", SECRET, Role::Admin));
    }
}

#[test]
fn a_weak_or_repeated_token_is_refused_without_being_shown() {
    for (files, words) in [
        (&["tiny-token"][..], "auth.tokens.t0 must be at least 16"),
        (&["long enough, but spaced"], "auth.tokens.t0 must be at least 16"),
        (&[SECRET, SECRET], "auth.tokens.t1 is the same as another token"),
    ] {
        let error = read("", &Vec::from_iter(files.iter().map(|it| it.as_bytes()))).err().unwrap();
        assert!(error.contains(words) && !error.contains(files[0]), "{error}");
    }
}

#[test]
fn a_secret_that_is_given_in_place_of_its_file_or_variable_is_not_shown() {
    let secret = SECRET.repeat(2);
    for key in ["file", "env"] {
        let token = format!("auth.tokens.t = {{ role = 'read', {key} = '{secret}' }}");
        let error = read(&token, &[]).err().unwrap();
        assert!(error.contains("auth.tokens.t") && !error.contains(&secret), "{error}");
    }
}

#[test]
fn an_address_beyond_loopback_needs_authentication_or_explicit_leave() {
    for key in ["listen", "http_listen"] {
        let open = format!("{key} = '0.0.0.0:1'");
        let error = read(&open, &[]).err().unwrap();
        assert!(error.contains(&format!("{key} is 0.0.0.0:1, beyond loopback")), "{error}");
        assert!(read(&open, &[SECRET.as_bytes()]).is_ok());
        assert!(read(&format!("{open}\nauth.allow_unauthenticated = true"), &[]).is_ok());
        assert!(read(&format!("{key} = '[::ffff:127.0.0.1]:1'"), &[]).is_ok());
    }
}

#[test]
fn a_token_has_one_source_and_a_role_for_certificates_needs_an_authority() {
    for sources in ["", ", file = 'a', env = 'B'"] {
        let error = refusal(&format!("auth.tokens.t = {{ role = 'read'{sources} }}"));
        assert!(error.contains("auth.tokens.t needs either file or env"), "{error}");
    }
    let error = refusal("tls = { cert_file = 'c', key_file = 'k', client_role = 'admin' }");
    assert!(error.contains("tls.client_role needs client_ca_file"), "{error}");
}
