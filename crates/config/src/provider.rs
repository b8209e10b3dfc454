//! The `[pools.NAME.provider]` tables: a kind, its own keys, and the keys that every kind has.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use config::{Map, Value};
use fleetfit_core::{Name, Quoted};
use fleetfit_provider::command::{Command, CommandSettings};
use fleetfit_provider::ec2::{Ec2, Ec2Settings};
use fleetfit_provider::mock::{Mock, MockSettings};
use fleetfit_provider::qemu::{Qemu, QemuSettings};
use fleetfit_provider::{Provider, Ssh, Tuning};
use serde::de::DeserializeOwned;

use crate::Problem;
use crate::values::{self, Count, Span, Text};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[expect(clippy::large_enum_variant, reason = "a box would change what users match on")]
pub enum ProviderConfig {
    Mock(MockSettings),
    Qemu(QemuSettings),
    Ec2(Box<Ec2Settings>),
    Command(CommandSettings),
}

impl ProviderConfig {
    /// A pool with no provider table has mock VMs.
    pub(crate) fn parse(table: Option<Map<String, Value>>) -> Result<(Self, Tuning), Problem> {
        let mut table = Table(table.unwrap_or_else(|| [("kind".into(), "mock".into())].into()));
        let kind: String = table.take("kind")?.unwrap_or_default();
        let common =
            Table(TUNING_KEYS.iter().filter_map(|key| table.0.remove_entry(*key)).collect());
        let own = Value::from(table.0);
        let provider = match kind.as_str() {
            "mock" => Self::Mock(values::parse(own)?),
            "qemu" => Self::Qemu(values::parse(own)?),
            "ec2" => Self::Ec2(values::parse(own)?),
            "command" => Self::Command(values::parse(own)?),
            _ => {
                return Err(Problem::new(
                    "kind",
                    format!("is {}; it must be mock, qemu, ec2 or command", Quoted(&kind)),
                ));
            }
        };
        let (valid, tuning) = match &provider {
            Self::Mock(settings) => (settings.validate(), settings.tuning()),
            Self::Qemu(settings) => (settings.validate(), settings.tuning()),
            Self::Ec2(settings) => (settings.validate(), settings.tuning()),
            Self::Command(settings) => (settings.validate(), settings.tuning()),
        };
        valid.map_err(Problem::of_message)?;
        Ok((provider, common.tune(tuning)?))
    }

    pub fn is_mock(&self) -> bool {
        matches!(self, Self::Mock(_))
    }

    /// How long a VM takes to start, where the settings say.
    pub fn start_delay(&self) -> Option<Duration> {
        let Self::Mock(settings) = self else { return None };
        Some(settings.start_delay)
    }

    /// Where the VMs live. A pool with VMs cannot be moved to another.
    pub(crate) fn identity(&self) -> Name {
        match self {
            Self::Mock(_) => "mock".into(),
            Self::Qemu(settings) => settings.identity(),
            Self::Ec2(settings) => settings.identity(),
            Self::Command(settings) => settings.identity(),
        }
    }

    /// The account that the settings name, if they name one.
    pub(crate) fn account(&self) -> Option<Name> {
        let Self::Ec2(settings) = self else { return None };
        settings.account.clone()
    }

    /// Makes no call and no file. A mock made here has no VMs.
    pub async fn connect(&self, pool: &str, data_dir: &Path) -> Result<Arc<dyn Provider>, String> {
        self.connect_with(pool, data_dir, None).await
    }

    pub(crate) async fn connect_with(
        &self,
        pool: &str,
        data_dir: &Path,
        ssh: Option<Arc<Ssh>>,
    ) -> Result<Arc<dyn Provider>, String> {
        Ok(match self {
            Self::Mock(settings) => Arc::new(Mock::new(settings.clone())),
            Self::Qemu(settings) => Arc::new(
                Qemu::new(settings.clone(), &data_dir.join("qemu").join(pool))
                    .map_err(|e| e.message)?
                    .with_ssh(ssh),
            ),
            Self::Ec2(settings) => {
                let ec2 = Ec2::connect((**settings).clone()).await;
                Arc::new(ec2.and_then(|ec2| ec2.with_ssh(ssh)).map_err(|e| e.message)?)
            }
            Self::Command(settings) => Arc::new(Command::new(settings.clone()).with_ssh(ssh)),
        })
    }
}

const TUNING_KEYS: &[&str] = &[
    "poll_interval",
    "call_timeout",
    "start_timeout",
    "visibility_timeout",
    "lost_after",
    "capacity_retry",
    "max_concurrent_calls",
    "burst",
    "calls_per_second",
    "ready_port",
    "health_port",
];

struct Table(Map<String, Value>);

impl Table {
    fn take<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, Problem> {
        self.0.remove(key).map(|value| values::parse(value).map_err(|p| p.within(key))).transpose()
    }

    fn tune(mut self, mut tuning: Tuning) -> Result<Tuning, Problem> {
        let millisecond = Duration::from_millis(1);
        for (key, span, least) in [
            ("poll_interval", &mut tuning.poll_interval, millisecond),
            ("call_timeout", &mut tuning.call_timeout, millisecond),
            ("start_timeout", &mut tuning.start_timeout, millisecond),
            ("capacity_retry", &mut tuning.capacity_retry, millisecond),
            ("visibility_timeout", &mut tuning.visibility_timeout, Duration::ZERO),
            ("lost_after", &mut tuning.lost_after, Duration::ZERO),
        ] {
            *span = self.take::<Span>(key)?.map_or(*span, |given| given.0);
            if *span < least {
                return Err(Problem::new(key, format!("must be at least {least:?}")));
            }
        }
        for (key, count) in [
            ("max_concurrent_calls", &mut tuning.max_concurrent_calls),
            ("burst", &mut tuning.burst),
        ] {
            *count = self.take::<Count<1>>(key)?.map_or(*count, |given| given.0);
        }
        tuning.calls_per_second = self.take("calls_per_second")?.unwrap_or(tuning.calls_per_second);
        if !(0.001..=1e6).contains(&tuning.calls_per_second) {
            return Err(Problem::new("calls_per_second", "must be from 0.001 to 1000000"));
        }
        for (key, port) in
            [("ready_port", &mut tuning.ready_port), ("health_port", &mut tuning.health_port)]
        {
            *port =
                self.take::<Text<std::num::NonZeroU16>>(key)?.map(|given| given.0.get()).or(*port);
        }
        Ok(tuning)
    }
}
