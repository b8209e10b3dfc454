//! The two EC2 calls that report trouble with instances: what each is sent, and which of its answers become notices.

use std::time::Duration;

use fleetfit_core::{Name, Timestamp, Vm};
use roxmltree::Node;

use super::Query;
use super::reply::{child, items, next_token, read, required, text};
use crate::{Notice, Result};

/// EC2 interrupts a spot instance this long after it announces the interruption.
const SPOT_WARNING: Duration = Duration::from_secs(120);
/// Spot status codes that mean an interruption, besides those that begin with `marked-for-`. A request that terminates
/// on interruption can go straight to one of these while its instance runs on for the two minutes.
const INTERRUPTED: [&str; 3] = [
    "instance-terminated-by-experiment",
    "instance-terminated-by-price",
    "instance-terminated-no-capacity",
];
const CHECKS: [(&str, &str); 3] = [
    ("systemStatus", "system"),
    ("instanceStatus", "instance"),
    ("attachedEbsStatus", "attached EBS"),
];
/// Prefixes of the description of a scheduled event that is over. Such an event stays listed for up to a week, and only
/// its description shows that it is over.
const OVER: [&str; 2] = ["[Completed]", "[Canceled]"];

#[derive(Clone, Copy)]
pub(super) enum Topic {
    Status,
    Spot,
}

impl Topic {
    pub(super) const ALL: [Self; 2] = [Self::Status, Self::Spot];

    pub(super) fn action(self) -> &'static str {
        match self {
            Self::Status => "DescribeInstanceStatus",
            Self::Spot => "DescribeSpotInstanceRequests",
        }
    }

    pub(super) fn subject(self) -> &'static str {
        match self {
            Self::Status => "failed status checks and scheduled events",
            Self::Spot => "spot interruptions",
        }
    }

    pub(super) fn concerns(self, vm: &Vm) -> bool {
        matches!(self, Self::Status) || vm.vm_type.spot
    }

    /// The query about these instances. With no ids, it is the smallest call that shows whether the action is allowed.
    pub(super) fn query(self, ids: &[&Name]) -> Query {
        let mut query = Query::new(self.action());
        match self {
            _ if ids.is_empty() => query.set("MaxResults", 5),
            Self::Status => query.set_each("InstanceId", ids),
            Self::Spot => {
                query.set("Filter.1.Name", "instance-id");
                query.set_each("Filter.1.Value", ids);
            }
        }
        query
    }

    /// A page's notices, and the token of the next page.
    pub(super) fn read(self, body: &str) -> Result<(Vec<Notice>, Option<String>)> {
        read(body, &format!("{}Response", self.action()), |root| {
            let notices = match self {
                Self::Status => items(child(root, "instanceStatusSet")?)
                    .flat_map(|item| failed_checks(item).chain(events(item)))
                    .collect(),
                Self::Spot => {
                    items(child(root, "spotInstanceRequestSet")?).filter_map(interruption).collect()
                }
            };
            Ok((notices, next_token(root)))
        })
    }
}

fn interruption(request: Node) -> Option<Notice> {
    let status = child(request, "status").ok()?;
    let code = text(status, "code");
    (code.starts_with("marked-for-") || INTERRUPTED.contains(&code)).then(|| {
        let deadline = time(status, "updateTime").map(|announced| announced + SPOT_WARNING);
        notice(request, &format!("spot interruption ({code})"), deadline)
    })
}

fn failed_checks(item: Node) -> impl Iterator<Item = Notice> {
    let failed = move |key| child(item, key).is_ok_and(|check| text(check, "status") == "impaired");
    (CHECKS.into_iter().filter(move |(key, _)| failed(*key)))
        .map(move |(_, name)| notice(item, &format!("failed {name} status check"), None))
}

/// A notice for each pending scheduled event. Every kind counts, because even the mildest, `system-maintenance`, can
/// cut the network or the power.
fn events(item: Node) -> impl Iterator<Item = Notice> {
    child(item, "eventsSet").into_iter().flat_map(items).filter_map(move |event| {
        let (code, description) = (text(event, "code"), text(event, "description").trim());
        let is_pending = !OVER.iter().any(|mark| description.starts_with(mark));
        let reason = format!("scheduled {code}: {description}");
        is_pending.then(|| notice(item, &reason, time(event, "notBefore")))
    })
}

fn notice(item: Node, reason: &str, deadline: Option<Timestamp>) -> Notice {
    Notice::new(text(item, "instanceId").into(), reason, deadline)
}

/// Reads a time. An unreadable one gives `None`, because a notice without its deadline is better than no notice.
fn time(node: Node, name: &str) -> Option<Timestamp> {
    let time: jiff::Timestamp = required(node, name).ok()?.parse().ok()?;
    Some(Timestamp::from_micros(time.as_microsecond()))
}
