//! Asks what EC2 has announced about instances, using whichever calls the IAM policy allows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, Vm};
use tokio::time::timeout;

use super::Ec2;
use super::failure::Failure;
use super::topic::Topic;
use crate::{ErrorKind, Notice, Result};

/// The most instance ids that one `DescribeInstanceStatus` call accepts.
const IDS_PER_CALL: usize = 100;
/// The time limit on one request. It is well within a provider call's time-out, so that a request that hangs loses only
/// the notices of its own topic.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

impl Ec2 {
    /// Returns at most one notice for each VM. If a request fails but others found notices, the notices are returned
    /// instead of the error.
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
                    // An imitation of EC2 may not support the action. That is not a missing permission.
                    if failure.is_refusal() {
                        self.permissions.allow(topic);
                    } else {
                        all_answered = false;
                    }
                    error.get_or_insert(failure.error);
                }
            }
        }
        // The warning is logged only once, so hold it back while an unanswered call may yet turn out to be denied.
        if all_answered {
            self.permissions.warn_once();
        }
        error.filter(|_| found.is_empty()).map_or_else(|| Ok(merge(found)), Err)
    }

    /// Asks for one topic's notices about these instances, and adds them to `found`, where they stay even
    /// if a later request fails.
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
            // One unknown id fails the whole call. If the error does not name the id, split the chunk to find it.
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
            // A notice drains its VM, so check the ids rather than trust EC2's filter.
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

/// Merges the notices about each VM into one, with all of their reasons and the earliest of their deadlines.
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
