//! Parses AWS's XML replies. A reply that lacks a required element is an error, never an empty answer.

use fleetfit_core::{Name, Quoted};
use roxmltree::{Document, Node};

use super::tags::Owner;
use crate::{AddressKind, Error, ErrorKind, Instance, InstanceState, Result, one_line};

/// An instance as EC2 shows it.
pub(super) struct Shown {
    pub(super) id: Name,
    pub(super) owner: Owner,
    pub(super) instance_type: Name,
    pub(super) launched: Option<jiff::Timestamp>,
    state: State,
    /// Why the instance is stopping or gone. Empty if it is neither, or if EC2 does not say.
    pub(super) reason: Name,
    /// Empty if the instance has no such address yet. The same goes for `public_address`.
    private_address: Name,
    public_address: Name,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Pending,
    Running,
    /// Stopping or stopped. The instance remains, and its disks are billed, until it is terminated.
    Halted,
    ShuttingDown,
    Terminated,
}

pub(super) struct Page {
    pub(super) instances: Vec<Shown>,
    /// The token of the next page, or `None` on the last page.
    pub(super) next_token: Option<String>,
}

impl Shown {
    pub(super) fn instance(&self, kind: AddressKind) -> Instance {
        let address = match kind {
            AddressKind::Private => self.private_address.clone(),
            AddressKind::Public => self.public_address.clone(),
        };
        let state = match self.state {
            State::Running if !address.is_empty() => InstanceState::Running,
            State::Pending | State::Running => InstanceState::Starting,
            State::Halted | State::ShuttingDown | State::Terminated => InstanceState::Stopping,
        };
        Instance { vm_id: self.owner.vm_id.clone(), provider_id: self.id.clone(), state, address }
    }

    pub(super) fn is_terminated(&self) -> bool {
        self.state == State::Terminated
    }

    /// Whether the instance is terminated, or will be without any further call.
    pub(super) fn is_ending(&self) -> bool {
        matches!(self.state, State::ShuttingDown | State::Terminated)
    }
}

pub(super) fn page(body: &str) -> Result<Page> {
    read(body, "DescribeInstancesResponse", |root| {
        let mut instances = Vec::new();
        for reservation in items(child(root, "reservationSet")?) {
            for item in items(child(reservation, "instancesSet")?) {
                instances.push(shown(item)?);
            }
        }
        Ok(Page { instances, next_token: next_token(root) })
    })
}

pub(super) fn launched(body: &str) -> Result<Shown> {
    read(body, "RunInstancesResponse", |root| shown(child(child(root, "instancesSet")?, "item")?))
}

pub(super) fn terminated(body: &str, id: &str) -> Result<()> {
    read(body, "TerminateInstancesResponse", |root| {
        let named = items(child(root, "instancesSet")?).any(|item| text(item, "instanceId") == id);
        named.then_some(()).ok_or_else(|| malformed(format!("it does not mention {id}")))
    })
}

/// Reads the root device's name from a `DescribeImages` reply. `None` if there is no such image.
pub(super) fn root_device(body: &str) -> Result<Option<String>> {
    read(body, "DescribeImagesResponse", |root| {
        let image = items(child(root, "imagesSet")?).next();
        image.map(|image| required(image, "rootDeviceName").map(String::from)).transpose()
    })
}

/// Reads one field, such as `Account` or `Arn`, from STS's `GetCallerIdentity` reply.
pub(super) fn caller(body: &str, field: &str) -> Result<Name> {
    read(body, "GetCallerIdentityResponse", |root| {
        required(child(root, "GetCallerIdentityResult")?, field).map(Name::from)
    })
}

/// Reads the code and the message from an error reply, in JSON or XML. `None` if the body is not an AWS error.
pub(super) fn error(body: &str) -> Option<(Name, String)> {
    if let Ok(json) = serde_json::from_str::<serde_json::Value>(body) {
        let message = json["message"].as_str().or(json["Message"].as_str()).unwrap_or_default();
        return Some((json["__type"].as_str()?.rsplit('#').next()?.into(), message.into()));
    }
    let document = Document::parse(body).ok()?;
    let error = document.descendants().find(|node| node.has_tag_name("Error"))?;
    Some((required(error, "Code").ok()?.into(), text(error, "Message").into()))
}

fn shown(item: Node) -> Result<Shown> {
    let state = match required(child(item, "instanceState")?, "name")? {
        "pending" => State::Pending,
        "running" => State::Running,
        "stopping" | "stopped" => State::Halted,
        "shutting-down" => State::ShuttingDown,
        "terminated" => State::Terminated,
        other => return Err(malformed(format!("it has the unknown state {}", Quoted(other)))),
    };
    let reason = (child(item, "stateReason").ok())
        .filter(|_| !matches!(state, State::Pending | State::Running))
        .map(|reason| required(reason, "message").unwrap_or(text(reason, "code")));
    let tags = child(item, "tagSet").into_iter().flat_map(items);
    Ok(Shown {
        id: required(item, "instanceId")?.into(),
        owner: Owner::from_tags(tags.map(|tag| (text(tag, "key"), text(tag, "value")))),
        instance_type: text(item, "instanceType").into(),
        launched: text(item, "launchTime").parse().ok(),
        state,
        reason: one_line(reason.unwrap_or_default()).into(),
        private_address: text(item, "privateIpAddress").into(),
        public_address: text(item, "ipAddress").into(),
    })
}

/// The token of the next page, or `None` on the last page.
pub(super) fn next_token(root: Node) -> Option<String> {
    required(root, "nextToken").ok().map(String::from)
}

pub(super) fn read<T>(body: &str, root: &str, reader: impl FnOnce(Node) -> Result<T>) -> Result<T> {
    let document = Document::parse(body).map_err(malformed)?;
    reader(child(document.root(), root)?)
}

/// The child element called `name`. Only direct children count, because an instance's network interfaces have addresses
/// and tags of their own.
pub(super) fn child<'a, 'b>(node: Node<'a, 'b>, name: &str) -> Result<Node<'a, 'b>> {
    let found = node.children().find(|child| child.has_tag_name(name));
    found.ok_or_else(|| malformed(format!("it has no {name}")))
}

pub(super) fn items<'a, 'b>(set: Node<'a, 'b>) -> impl Iterator<Item = Node<'a, 'b>> {
    set.children().filter(Node::is_element)
}

/// The text of the child element called `name`. Empty if there is no such child.
pub(super) fn text<'a>(node: Node<'a, '_>, name: &str) -> &'a str {
    child(node, name).ok().and_then(|child| child.text()).unwrap_or_default()
}

pub(super) fn required<'a>(node: Node<'a, '_>, name: &str) -> Result<&'a str> {
    let found = Some(text(node, name).trim()).filter(|text| !text.is_empty());
    found.ok_or_else(|| malformed(format!("it has no {name}")))
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Unknown.error(format!("AWS's reply cannot be read: {cause}"))
}
