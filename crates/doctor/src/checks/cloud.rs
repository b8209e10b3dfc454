//! Checks that the cloud can be reached, who the credentials belong to, and whether they will expire.

use std::time::Duration;

use fleetfit_provider::exam::{Examine, Finding};

use super::{Patient, as_failure};
use crate::report::span;

/// The largest clock error that passes. At five minutes, clouds refuse requests and VMs refuse SSH certificates.
const MOST_SKEW: Duration = Duration::from_secs(120);
const NO_ANSWER: &str = "check this machine's network and HTTPS_PROXY, and try again";

impl Patient<'_> {
    pub(super) async fn connection(&self, cloud: &dyn Examine) -> Option<()> {
        let contact = self.ask(cloud.contact()).await.map_err(|it| as_failure(it, NO_ANSWER));
        let time = self.checks.tell(
            self.pool,
            "connection",
            contact.map(|it| (it.time, format!("{} answers", it.host))),
        )?;
        let finding = match time.map(|time| jiff::Timestamp::now().duration_since(time)) {
            None => Finding::cannot_tell("the cloud's reply does not have the time"),
            Some(lead) if lead.unsigned_abs() > MOST_SKEW => Finding::failed(
                format!(
                    "this machine's clock is {} {} the cloud's",
                    span(lead.unsigned_abs()),
                    if lead.is_negative() { "behind" } else { "ahead of" }
                ),
                "set it right, as with `timedatectl set-ntp true`",
            ),
            Some(_) => Finding::passed("this machine's clock agrees with the cloud's"),
        };
        self.say("clock", [finding]);
        Some(())
    }

    pub(super) async fn identity(&self, cloud: &dyn Examine) -> Option<()> {
        let who = self.ask(cloud.identity()).await.map_err(|it| as_failure(it, NO_ANSWER));
        self.checks.tell(
            self.pool,
            "identity",
            who.map(|who| ((), format!("the cloud knows us as {who}"))),
        )?;
        let finding = match (self.provider.expiry(), self.pool.spec.launching.lifetime) {
            (None, _) => {
                Finding::passed("the credentials have no end that is known, or renew themselves")
            }
            (Some(expiry), None) => expiry,
            (Some(expiry), Some(lifetime)) => Finding::passed(format!(
                "{}, but each VM ends by itself after {}",
                expiry.detail,
                span(lifetime)
            )),
        };
        self.say("expiry", [finding]);
        Some(())
    }
}
