//! *Seals* (encrypts) a task's secret variables, so that the journal and backups do not reveal them without the key.
//!
//! The nonce is a keyed hash of the secrets. Equal secrets therefore seal to equal bytes, which is how a repeated
//! submission is recognised, and different secrets never share a nonce.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use fleetfit_agent::script::Script;
use fleetfit_config::Config;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac::{self, HMAC_SHA256};

use crate::ErrorKind;
use crate::error::Result;

const SHORTEST_SECRET: usize = 32;

pub(crate) type Secrets = Vec<(String, String)>;

/// Encrypts and decrypts secrets. It reads the key only when one is needed, so a daemon with no secrets needs no key.
#[derive(Clone)]
pub struct Sealer {
    /// The key's file. `None` for a replica whose settings name none.
    file: Option<PathBuf>,
    /// Whether the file is the daemon's default one, which is created if it is missing.
    is_own: bool,
}

impl Sealer {
    pub fn new(config: &Config) -> Self {
        let given = config.tasks.secret_file.clone();
        let own = config.etcd.is_none().then(|| config.data_dir.join("tasks.secret"));
        Self { is_own: given.is_none(), file: given.or(own) }
    }

    /// Checks that the key can be read, if the settings name one.
    pub fn check(&self) -> Result<()> {
        if self.is_own { Ok(()) } else { self.keys().map(drop) }
    }

    pub(crate) fn seal(&self, secrets: &Secrets) -> Result<Vec<u8>> {
        if secrets.is_empty() {
            return Ok(Vec::new());
        }
        let mut script = Script::new(vec!["true".into()]);
        script.variables =
            secrets.iter().map(|(name, value)| (name.clone(), value.into())).collect();
        // Someone who has mixed up a name and its value must not see the value in the error.
        let rule = "a secret's name must be ASCII letters, digits and '_', with no digit first, and its value has no zero byte";
        script.check().map_err(|_| ErrorKind::Invalid.error(rule))?;
        if let Some(file) = self.file.as_ref().filter(|file| self.is_own && !file.exists()) {
            let cannot =
                |cause| format!("cannot write the key for secrets, {}: {cause}", file.display());
            create(file).map_err(|cause| ErrorKind::NotSetUp.error(cannot(cause)))?;
        }
        let (cipher, hasher) = self.keys()?;
        let mut text = rmp_serde::to_vec(secrets).expect("text encodes into memory");
        let hash = hmac::sign(&hasher, &text);
        let nonce = *hash.as_ref().first_chunk::<NONCE_LEN>().expect("a hash is longer");
        cipher
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut text)
            .expect("a request is far below the cipher's limit");
        Ok([&nonce[..], &text].concat())
    }

    pub(crate) fn open(&self, sealed: &[u8]) -> Result<Secrets> {
        let Some((nonce, text)) = sealed.split_first_chunk() else { return Ok(Vec::new()) };
        let (nonce, mut text) = (Nonce::assume_unique_for_key(*nonce), text.to_vec());
        let plain = self.keys()?.0.open_in_place(nonce, Aad::empty(), &mut text).ok();
        plain.and_then(|plain| rmp_serde::from_slice(plain).ok()).ok_or_else(|| {
            let message = "its secrets were sealed with another key; put that back as tasks.secret_file, and run it again";
            ErrorKind::NotSetUp.error(message)
        })
    }

    fn keys(&self) -> Result<(LessSafeKey, hmac::Key)> {
        let not_set_up = |message: String| ErrorKind::NotSetUp.error(message);
        let file = self.file.as_ref().ok_or_else(|| {
            not_set_up(
                "replicas need one key for tasks' secrets; write one with `openssl rand -hex 32`, \
                        and name its file as tasks.secret_file in the settings of each"
                    .into(),
            )
        })?;
        let secret = fleetfit_text::read_secret(Some(file), None).map_err(|cause| {
            not_set_up(format!("the key for tasks' secrets (tasks.secret_file) {cause}"))
        })?;
        if secret.len() < SHORTEST_SECRET {
            return Err(not_set_up(format!(
                "tasks.secret_file must have at least {SHORTEST_SECRET} random characters"
            )));
        }
        let derive =
            |purpose: &[u8]| hmac::sign(&hmac::Key::new(HMAC_SHA256, secret.as_bytes()), purpose);
        let cipher = UnboundKey::new(&CHACHA20_POLY1305, derive(b"fleetfit tasks: seal").as_ref());
        let hasher = hmac::Key::new(HMAC_SHA256, derive(b"fleetfit tasks: nonce").as_ref());
        Ok((LessSafeKey::new(cipher.expect("a key of the right size")), hasher))
    }
}

/// Writes a new random key, and syncs it before anything is sealed with it. If two calls race, the first key is kept.
fn create(file: &Path) -> io::Result<()> {
    let folder = file.parent().unwrap_or(file);
    let mut new = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(new, "{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>())?;
    new.as_file().sync_all()?;
    match new.persist_noclobber(file) {
        Err(failure) if failure.error.kind() != io::ErrorKind::AlreadyExists => Err(failure.error),
        _ => std::fs::File::open(folder)?.sync_all(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_key_opens_secrets_and_equal_ones_seal_alike() -> Result<()> {
        let folder = tempfile::tempdir().expect("a folder");
        let [own, other] =
            ["a", "b"].map(|name| Sealer { file: Some(folder.path().join(name)), is_own: true });
        let secrets = |value: &str| vec![("KEY".to_owned(), value.to_owned())];
        let sealed = own.seal(&secrets("hunter2"))?;
        assert!(!sealed.windows(7).any(|it| it == b"hunter2"));
        assert_eq!(
            (own.open(&sealed)?, own.seal(&secrets("hunter2"))?),
            (secrets("hunter2"), sealed.clone())
        );
        assert_ne!(own.seal(&secrets("hunter3"))?[..NONCE_LEN], sealed[..NONCE_LEN]);
        assert_ne!(other.seal(&secrets("hunter2"))?, sealed);
        assert!(other.open(&sealed).is_err_and(|it| it.message.contains("another key")));
        Ok(())
    }
}
