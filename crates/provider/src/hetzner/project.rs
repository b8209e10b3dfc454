//! Works out which project a token belongs to. A token of another project would list none of the pool's servers, and
//! they would all be given up as lost while they kept running.
//!
//! Hetzner's API does not name the project. So fleetfit names a project after the first token that was used in it, and
//! labels every server with that name. A later token belongs to the same project if it can see such a server.

use fleetfit_core::Name;
use serde::Deserialize;

use super::Hetzner;
use super::client::Client;
use super::servers::Server;
use crate::{ErrorKind, Result};

pub(super) const LABEL: &str = "fleetfit-project";

#[derive(Deserialize)]
struct Page {
    servers: Vec<Server>,
}

pub(super) fn name_of(client: &Client) -> String {
    format!("p-{:016x}", client.token_digest())
}

impl Hetzner {
    pub(super) async fn vouch(&self, expected: Option<&Name>) -> Result<Name> {
        let own = self.project.lock().clone();
        let name = expected.unwrap_or(&own);
        let selector = format!("{LABEL}={name}");
        let page: Page =
            self.client.get("servers", &[("label_selector", &selector), ("per_page", "1")]).await?;
        let sees_one =
            page.servers.iter().any(|server| server.labels.get(LABEL).is_some_and(|it| it == name));
        // `vouch_for` names one token, so that it cannot cover a later mistake with another.
        let token = name_of(&self.client);
        if *name != own && !sees_one && self.settings.vouch_for.as_deref() != Some(&token) {
            return Err(ErrorKind::Invalid.error(format!(
                "the token is not the one that the pool's servers were made with, and sees none of them; use a token of \
                 their project or, if this is one, set vouch_for = \"{token}\" in the provider's settings; then reload"
            )));
        }
        *self.project.lock() = name.clone();
        Ok(name.clone())
    }
}
