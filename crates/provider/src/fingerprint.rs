//! A short digest of settings, which is safe to store even if the settings hold secrets.

use ring::digest::{Context, SHA256};

/// Digests keys with their values. Leave out any key that is unset, so that a release that adds a key does not make
/// every running VM look outdated.
pub fn fingerprint<V: AsRef<[u8]>>(settings: impl IntoIterator<Item = (&'static str, V)>) -> u64 {
    let mut digest = Context::new(&SHA256);
    for (key, value) in settings {
        for part in [key.as_bytes(), value.as_ref()] {
            digest.update(&(part.len() as u64).to_be_bytes());
            digest.update(part);
        }
    }
    u64::from_be_bytes(*digest.finish().as_ref().first_chunk().expect("a digest has 32 bytes"))
}
