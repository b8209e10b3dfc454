//! Tracks which of the calls for notices the IAM policy allows. A pool works without any of them.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::topic::Topic;

/// How long to wait before repeating a denied call. Each denial shows in the account's audit trail, where
/// it can set off alarms.
const DENIED_PAUSE: Duration = Duration::from_secs(900);

#[derive(Default)]
pub(super) struct Permissions(Mutex<Known>);

#[derive(Default)]
struct Known {
    /// What EC2 last said about the permission for each `Topic`, indexed by topic.
    answers: [Answer; Topic::ALL.len()],
    has_warned: bool,
}

#[derive(Clone, Copy, Default)]
enum Answer {
    #[default]
    Unknown,
    Allowed,
    Denied(Instant),
}

impl Permissions {
    /// Whether to ask about this topic. Even with no VM to ask about, a call is due if the warning about missing
    /// permissions depends on its answer.
    pub(super) fn is_due(&self, topic: Topic, has_vms: bool) -> bool {
        let known = self.0.lock();
        match known.answers[topic as usize] {
            Answer::Unknown => has_vms || !known.has_warned,
            Answer::Allowed => has_vms || (!known.has_warned && known.denied().next().is_some()),
            Answer::Denied(at) => has_vms && at.elapsed() >= DENIED_PAUSE,
        }
    }

    pub(super) fn allow(&self, topic: Topic) {
        self.0.lock().answers[topic as usize] = Answer::Allowed;
    }

    pub(super) fn deny(&self, topic: Topic) {
        self.0.lock().answers[topic as usize] = Answer::Denied(Instant::now());
    }

    pub(super) fn warn_once(&self) {
        let mut known = self.0.lock();
        let (actions, subjects): (Vec<_>, Vec<_>) = known
            .denied()
            .map(|topic| (format!("ec2:{}", topic.action()), topic.subject()))
            .unzip();
        if !actions.is_empty() && !std::mem::replace(&mut known.has_warned, true) {
            let (actions, subjects) = (actions.join(" and "), subjects.join(", or of "));
            tracing::warn!(
                "the AWS credentials lack {actions}, so VMs are not drained on notice of \
                 {subjects}; add what is lacking to the IAM policy, with no need to restart"
            );
        }
    }
}

impl Known {
    fn denied(&self) -> impl Iterator<Item = Topic> {
        let is_denied = |topic: &Topic| matches!(self.answers[*topic as usize], Answer::Denied(_));
        Topic::ALL.into_iter().filter(is_denied)
    }
}
