//! The extra work of following a [warm](crate::Warm) attempt: recording that it is ready, and handing over its payload.

use std::time::Duration;

use fleetfit_core::{Name, Vm};
use fleetfit_provider::split_address;
use serde::de::IgnoredAny;
use tokio::time::timeout;

use super::attempt::{Follower, Halt};
use super::protocol::{Handed, PREFIX, Request, Status};
use super::session::Failure;
use super::{Context, Session};
use crate::warm::Warmth;
use crate::{Address, Cause, Contact, Warm};

/// The timeout for asking the cloud for a VM's public address.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(20);

/// Counts the warm attempts on a VM that have a payload and still run, but of which the daemon has no record. That
/// happens only after a restore. The error says why the VM cannot be asked.
pub(crate) async fn unknown_handed(context: &Context, vm: &Vm) -> Result<usize, String> {
    let ask = async |session: &Session| {
        let answer = session.call::<Handed>(&Request::ListHanded, &[]).await;
        answer
            .map(|(handed, _)| handed.attempts)
            .map_err(|_| String::from("its agent did not answer"))
    };
    let handed = match context.session(vm.id) {
        Some(session) => ask(&session).await?,
        None => {
            let (from, to) = context.dial.dial(vm).await?;
            let (session, carry) = Session::over(from, to);
            tokio::select! {
                biased;
                handed = ask(&session) => handed?,
                why = carry => return Err(why),
            }
        }
    };
    let id = vm.id;
    let known =
        context.engine.decide(move |books, _, _| books.attempts_on(id)).await.unwrap_or_default();
    Ok(handed.iter().filter(|it| !known.contains(it.trim_start_matches(PREFIX))).count())
}

pub(super) struct Tender<'a> {
    follower: Follower<'a>,
    warm: &'a Warm,
    /// The task's state, as last committed.
    known: Warmth,
}

impl<'a> Tender<'a> {
    /// `None` unless the attempt is a warm one.
    pub(super) fn new(follower: Follower<'a>) -> Option<Self> {
        let (warm, known) = (&follower.order.given.request.warm, &follower.order.warmth);
        Some(Self { follower, warm: warm.as_deref()?, known: *known.clone()? })
    }

    /// Whether the task's recorded state has yet to be confirmed by its VM. The first look should then not wait.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.known.contact != Contact::Good
    }

    pub(super) fn is_ready(&self) -> bool {
        self.known.ready.is_some()
    }

    pub(super) fn is_handed(&self) -> bool {
        self.known.is_handed
    }

    /// Sends the payload, unless the VM is known to have it. Returns false if the VM could not take it.
    pub(super) async fn hand_over(&self) -> Result<bool, Halt> {
        let Some(payload) = &self.known.payload else { return Ok(true) };
        let Follower { link, order, folder: name } = self.follower;
        match link.session.call::<IgnoredAny>(&Request::HandOver { name }, payload).await {
            Ok(_) => Ok(true),
            Err(Failure::Broken) => Err(Halt::Interrupted),
            Err(Failure::Refused(why, _)) => {
                tracing::warn!(task = %order.given.name, ?why, "cannot write a payload; trying again");
                Ok(false)
            }
        }
    }

    /// Records whatever is new in the status of a running attempt.
    pub(super) async fn note(&mut self, status: &Status) -> Result<(), Halt> {
        let address =
            if status.is_ready && !self.is_ready() { self.address().await? } else { None };
        let is_handed = status.is_handed;
        let is_news = is_handed && (self.known.payload.is_some() || !self.is_handed());
        if !(is_news || address.is_some() || self.is_in_doubt()) {
            return Ok(());
        }
        let Follower { link, order, .. } = self.follower;
        let (key, name) = (order.key, order.attempt.name.clone());
        let known = link.context.engine.decide(move |books, _, now| {
            books.hear_from_warm((key, &name), address, is_handed, now)
        });
        self.known = known.await.flatten().ok_or(Halt::Interrupted)?;
        Ok(())
    }

    /// The address to report for the task. `None` if the cloud cannot say just now.
    async fn address(&self) -> Result<Option<Name>, Halt> {
        let link = self.follower.link;
        let ask = || async {
            let answer = timeout(ADDRESS_TIMEOUT, link.context.dial.public_address(&link.vm)).await;
            answer.unwrap_or_else(|_| Err(format!("no answer for {ADDRESS_TIMEOUT:?}")))
        };
        let address = match &self.warm.address {
            Address::Fixed(address) => return Ok(Some(address.clone())),
            Address::Own => &link.vm.address,
            Address::Public => match link.public_address.get_or_try_init(ask).await {
                Ok(Some(address)) => address,
                Ok(None) => {
                    let why = "its VM has no public address; set public_ipv4 = true for the pool's provider, \
                               or address = \"private\" for the server";
                    return Err(self.follower.ended(Cause::NotStarted, why));
                }
                Err(why) => {
                    tracing::warn!(vm = %link.vm.id, ?why, "cannot learn a VM's public address; trying again");
                    tokio::time::sleep(ADDRESS_TIMEOUT / 4).await;
                    return Ok(None);
                }
            },
        };
        Ok(Some(split_address(address).0.into()))
    }
}
