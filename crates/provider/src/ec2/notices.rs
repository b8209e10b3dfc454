//! Asking what EC2 has announced about instances, with whichever calls the policy allows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, Vm};
use tokio::time::timeout;

use super::Ec2;
use super::failure::Failure;
use super::topic::Topic;
use crate::{ErrorKind, Notice, Result};

/// The most that DescribeInstanceStatus takes.
const IDS_PER_CALL: usize = 100;
/// Well within a call's time-out, so that a request that hangs costs only its own topic's notices.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

impl Ec2 {
    /// At most one notice for each VM. A failure is reported only if that hides no notice.
    pub(super) async fn gather_notices(&self, vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        let (mut found, mut error, mut all_answered) = (Vec::new(), None, true);
        for topic in Topic::ALL {
            let concerned = vms.iter().filter(|vm| topic.concerns(vm));
            let ids: Vec<_> = concerned.filter_map(|vm| vm.provider_id()).collect();
            if !self.permissions.is_due(topic, !ids.is_empty()) {
                continue;
            }
            match self.ask(topic, &ids, &mut found).await {
                Ok(()) => self.permissions.allow(topic),
                Err(failure) if failure.is_denial() => self.permissions.deny(topic),
                Err(failure) => {
                    tracing::debug!(error = %failure.error, "cannot ask EC2 for notices");
                    // An imitation of EC2 may lack the action. That is no matter of permission.
                    if failure.is_refusal() {
                        self.permissions.allow(topic);
                    } else {
                        all_answered = false;
                    }
                    error.get_or_insert(failure.error);
                }
            }
        }
        // There is only one warning, so it waits for a call that may yet turn out to be denied.
        if all_answered {
            self.permissions.warn_once();
        }
        error.filter(|_| found.is_empty()).map_or_else(|| Ok(merge(found)), Err)
    }

    /// What was found before a failure is kept.
    async fn ask(
        &self,
        topic: Topic,
        ids: &[&Name],
        found: &mut Vec<Notice>,
    ) -> Result<(), Failure> {
        if ids.is_empty() {
            return self.ask_all_pages(topic, ids, found).await;
        }
        let mut chunks: Vec<_> = ids.chunks(IDS_PER_CALL).map(<[_]>::to_vec).collect();
        while let Some(mut chunk) = chunks.pop() {
            let failure = match self.ask_all_pages(topic, &chunk, found).await {
                Ok(()) => continue,
                Err(failure) if failure.blames_instance_id() => failure,
                Err(failure) => return Err(failure),
            };
            // One unknown id fails a whole call. If the message does not name it, halving finds it.
            let asked = chunk.len();
            chunk.retain(|id| !failure.mentions(id));
            if chunk.len() == asked && asked > 1 {
                chunks.extend([chunk.split_off(asked / 2), chunk]);
            } else if (1..asked).contains(&chunk.len()) {
                chunks.push(chunk);
            }
        }
        Ok(())
    }

    async fn ask_all_pages(
        &self,
        topic: Topic,
        ids: &[&Name],
        found: &mut Vec<Notice>,
    ) -> Result<(), Failure> {
        let read = |body: &str| {
            let (notices, next_token) = topic.read(body)?;
            // A notice drains its VM, so the filter is not taken on trust.
            found.extend(notices.into_iter().filter(|notice| ids.contains(&&notice.provider_id)));
            Ok(next_token.filter(|_| !ids.is_empty()))
        };
        let answer = timeout(REQUEST_TIMEOUT, self.client.pages(&topic.query(ids), read)).await;
        answer.unwrap_or_else(|_| {
            let problem = format!("{} gave no answer within {REQUEST_TIMEOUT:?}", topic.action());
            Err(ErrorKind::Unknown.error(problem).into())
        })
    }
}

/// Gives each VM all of its reasons, and the earliest of its deadlines.
fn merge(notices: Vec<Notice>) -> Vec<Notice> {
    let mut merged = BTreeMap::<_, (Vec<Name>, Option<_>)>::new();
    for notice in notices {
        let (reasons, deadline) = merged.entry(notice.provider_id).or_default();
        if !reasons.contains(&notice.reason) {
            reasons.push(notice.reason);
        }
        *deadline = deadline.iter().copied().chain(notice.deadline).min();
    }
    let merged = merged.into_iter();
    merged.map(|(id, (reasons, deadline))| Notice::new(id, &reasons.join("; "), deadline)).collect()
}
