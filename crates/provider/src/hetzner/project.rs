//! Which project a token is of. Another project would list none of the pool's servers, and they would all be
//! given up as lost while they ran on.
//!
//! The API does not say. So a project is named after the first token that was used in it, every server
//! carries that name, and a later token is of the same project if it can see such a server.

use fleetfit_core::Name;
use serde::Deserialize;

use super::Hetzner;
use super::servers::Server;
use crate::{ErrorKind, Result};

pub(super) const LABEL: &str = "fleetfit-project";

#[derive(Deserialize)]
struct Page {
    servers: Vec<Server>,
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
        if *name != own && !sees_one {
            return Err(ErrorKind::Invalid.error(format!(
                "the token is not the one that the pool's servers were made with, and sees none of them; use a token of \
                 their project or, if this is one, set project = \"{name}\" in the provider's settings; then reload"
            )));
        }
        *self.project.lock() = name.clone();
        Ok(name.clone())
    }
}
