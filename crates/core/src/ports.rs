//! The network ports that a job asks for by name, and the range from which a pool gives them out.
//!
//! [`JobSpec`] and [`Job`] are frozen, so they have no fields for ports. A request keeps its ports in
//! one label, and a placed job keeps their numbers with its [`Devices`]. Both use names that begin with
//! `#`, which no caller's label or resource can have. So a job without ports is no larger for them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Devices, Job, JobSpec, Labels, Name, Quoted, Reason, Refusal, limits};

/// The key of the label that lists a job's ports. It sorts before every valid key, so it is always the first label.
const LABEL: &str = "#ports";

/// One port that a job needs, written as in `game/udp`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Port {
    pub name: Name,
    pub protocol: Protocol,
}

/// The protocol that a job will use on a port. The port's number is reserved for the job in both protocols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    Tcp,
    Udp,
}

impl Port {
    /// The environment variable that tells a command this port's number: `FLEETFIT_PORT_GAME` for the name `game`.
    pub fn variable_for(name: &str) -> String {
        format!("FLEETFIT_PORT_{}", name.to_ascii_uppercase().replace('-', "_"))
    }
}

impl FromStr for Port {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, protocol) = text.split_once('/').unwrap_or((text, ""));
        let (name, most) = (name.trim(), limits::PORT_NAME_BYTES);
        let is_name = name.len() <= most
            && name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        let protocol = match &*protocol.trim().to_ascii_lowercase() {
            _ if !is_name => Err(format!(
                "needs a name of up to {most} ASCII letters, digits, '-' or '_', with a letter first, \
                 as in game/udp; fleetfit chooses its number"
            )),
            "tcp" => Ok(Protocol::Tcp),
            "udp" => Ok(Protocol::Udp),
            _ => Err(format!("needs a protocol; write {name}/udp or {name}/tcp")),
        };
        let protocol =
            protocol.map_err(|problem| format!("the port {} {problem}", Quoted(text)))?;
        Ok(Self { name: name.into(), protocol })
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.name, self.protocol)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Tcp { "tcp" } else { "udp" })
    }
}

/// The port numbers that a pool gives to its jobs, written as in `7000-8000`. Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortRange(u16, u16);

impl PortRange {
    pub fn numbers(self) -> RangeInclusive<u16> {
        self.0..=self.1
    }

    /// How many ports the range has.
    pub fn size(self) -> usize {
        self.numbers().len()
    }
}

impl Default for PortRange {
    fn default() -> Self {
        Self(7000, 8000)
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 1..), Ok(last)) if first <= last => Ok(Self(first, last)),
            _ => Err("write the lowest and the highest port, from 1 to 65535, as in \"7000-8000\""),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl JobSpec {
    /// The same request, with these ports in place of any that it had. Each is written as in `game/udp`.
    ///
    /// ```
    /// # use fleetfit_core::{JobId, JobSpec};
    /// let job = JobSpec::new(JobId::new("match-81")?, "cpu=1".parse()?).with_ports(&["game/udp"])?;
    /// assert_eq!(job.ports().next().unwrap().name, "game");
    /// # Ok::<_, Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_ports(self, ports: &[impl AsRef<str>]) -> Result<Self, Refusal> {
        if ports.is_empty() && self.port_list().is_none() {
            return Ok(self);
        }
        let ports =
            Vec::from_iter(parse(ports.iter().map(AsRef::as_ref))?.iter().map(Port::to_string));
        let own = (!ports.is_empty()).then(|| (LABEL.into(), ports.join(",").into()));
        let others = self.labels.iter().filter(|(key, _)| key != LABEL).cloned();
        Ok(Self { labels: others.chain(own).collect(), ..self })
    }

    /// The ports that the job asks for, in the order in which they were given.
    pub fn ports(&self) -> impl Iterator<Item = Port> {
        self.port_list().into_iter().flat_map(|list| list.split(',').flat_map(str::parse))
    }

    /// The labels that the caller gave, without the hidden labels that store the job's ports and team.
    pub fn own_labels(&self) -> Labels {
        let is_hidden = |(key, _): &&(Name, Name)| key == LABEL || key == crate::team::LABEL;
        match self.labels.iter().take_while(is_hidden).count() {
            0 => self.labels.clone(),
            hidden if hidden == self.labels.iter().len() => Labels::default(),
            hidden => self.labels.iter().skip(hidden).cloned().collect(),
        }
    }

    pub(crate) fn port_count(&self) -> usize {
        self.port_list().map_or(0, |list| list.split(',').count())
    }

    pub(crate) fn port_list(&self) -> Option<&str> {
        self.labels.iter().next().filter(|(key, _)| key == LABEL).map(|(_, list)| list.as_str())
    }

    pub(crate) fn validate_ports(&self) -> Result<(), Refusal> {
        self.port_list().map_or(Ok(()), |list| parse(list.split(',')).map(drop))
    }
}

fn parse<'a>(texts: impl Iterator<Item = &'a str>) -> Result<Vec<Port>, Refusal> {
    let (mut ports, invalid) = (Vec::<Port>::new(), |it: String| Reason::InvalidField.refuse(it));
    for text in texts {
        let port: Port = text.parse().map_err(invalid)?;
        let variable = Port::variable_for(&port.name);
        if ports.len() == limits::PORTS {
            return Err(invalid(format!("a job can have at most {} ports", limits::PORTS)));
        } else if let Some(twin) =
            ports.iter().find(|it| it.name != port.name && Port::variable_for(&it.name) == variable)
        {
            return Err(invalid(format!(
                "the ports {} and {} would both be in {variable}; rename one",
                twin.name, port.name
            )));
        } else if ports.iter().any(|earlier| earlier.name == port.name) {
            return Err(invalid(format!(
                "the port {} is given twice; one port serves for both tcp and udp, so name it once",
                port.name
            )));
        }
        ports.push(port);
    }
    Ok(ports)
}

impl Job {
    /// The job's ports, each with its number. A job has none while it has no VM.
    pub fn ports(&self) -> impl Iterator<Item = (Port, u16)> {
        self.devices.ports()
    }
}

impl Devices {
    /// The ports that go with these devices, each with its number.
    pub fn ports(&self) -> impl Iterator<Item = (Port, u16)> {
        self.port_entries().filter_map(|(port, number)| Some((port.parse().ok()?, number)))
    }

    pub(crate) fn port_numbers(&self) -> impl Iterator<Item = u16> {
        self.port_entries().map(|(_, number)| number)
    }

    /// A copy of these devices that also assigns `numbers` to the job's ports, in order.
    pub(crate) fn with_ports(self, job: &JobSpec, numbers: impl Iterator<Item = u16>) -> Self {
        let entry = |(port, number): (Port, u16)| (format!("#{port}").into(), number.into());
        Self::new(
            self.entries().iter().cloned().chain(job.ports().zip(numbers).map(entry)).collect(),
        )
    }

    fn port_entries(&self) -> impl Iterator<Item = (&str, u16)> {
        let entries = self.entries().iter();
        entries.filter_map(|(name, number)| Some((name.strip_prefix('#')?, *number as u16)))
    }
}
