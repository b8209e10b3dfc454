//! The `[pools.NAME.provider]` tables: a kind, its own keys, and the keys that every kind has.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use config::{Map, Value};
use fleetfit_core::{Billing, Name, Quoted};
use fleetfit_provider::command::{Command, CommandSettings};
use fleetfit_provider::ec2::{Ec2, Ec2Options, Ec2Settings};
use fleetfit_provider::gce::{Gce, GceSettings};
use fleetfit_provider::hetzner::{Hetzner, HetznerSettings};
use fleetfit_provider::local::{Local, LocalSettings};
use fleetfit_provider::mock::{Mock, MockSettings};
use fleetfit_provider::qemu::{Overlays, Qemu, QemuSettings};
use fleetfit_provider::{Provider, Ssh, Tuning, TypeSettings};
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
    Hetzner(Box<HetznerSettings>),
    Gce(Box<GceSettings>),
    Local(LocalSettings),
}

/// Further provider settings. They cannot be added to the structs in a [`ProviderConfig`], because a new field would
/// break programs that construct those structs.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Options {
    pub(crate) ec2: Ec2Options,
    overlays: Overlays,
}

impl ProviderConfig {
    /// Parses a pool's provider table. A pool with no such table uses the mock provider.
    pub(crate) fn parse(
        table: Option<Map<String, Value>>,
        types: BTreeMap<Name, TypeSettings>,
    ) -> Result<(Self, Options, Tuning), Problem> {
        let mut table = Table(table.unwrap_or_else(|| [("kind".into(), "mock".into())].into()));
        let kind: String = table.take("kind")?.unwrap_or_default();
        let (common, mut options) = (table.split_off(TUNING_KEYS), Options::default());
        let own_types = || {
            types
                .clone()
                .into_iter()
                .filter(|(_, own)| *own != TypeSettings::default())
                .collect::<BTreeMap<_, _>>()
        };
        match kind.as_str() {
            "qemu" => options.overlays = values::parse(table.split_off(Overlays::KEYS).0.into())?,
            "ec2" => {
                options.ec2 = values::parse(table.split_off(Ec2Options::KEYS).0.into())?;
                options
                    .ec2
                    .types
                    .extend(types.clone().into_iter().filter(|_| !own_types().is_empty()));
            }
            _ => {}
        }
        let own = Value::from(table.0);
        let mut provider = match kind.as_str() {
            "mock" => Self::Mock(values::parse(own)?),
            "local" => Self::Local(values::parse(own)?),
            "qemu" => Self::Qemu(values::parse(own)?),
            "ec2" => Self::Ec2(values::parse(own)?),
            "gce" => Self::Gce(values::parse(own)?),
            "hetzner" => Self::Hetzner(values::parse(own)?),
            "command" => Self::Command(values::parse(own)?),
            _ => {
                let kinds = "mock, local, qemu, ec2, gce, hetzner or command";
                return Err(Problem::new(
                    "kind",
                    format!("is {}; it must be {kinds}", Quoted(&kind)),
                ));
            }
        };
        let (valid, tuning) = match &mut provider {
            Self::Mock(settings) => (settings.validate(), settings.tuning()),
            Self::Local(settings) => (settings.validate(), settings.tuning()),
            Self::Qemu(settings) => (settings.validate(), settings.tuning()),
            Self::Ec2(settings) => (settings.validate_with(&options.ec2), settings.tuning()),
            Self::Gce(settings) => {
                settings.types = own_types();
                (settings.validate(), settings.tuning())
            }
            Self::Hetzner(settings) => {
                settings.types = own_types();
                (settings.validate(), settings.tuning())
            }
            Self::Command(settings) => (settings.validate(), settings.tuning()),
        };
        valid.map_err(Problem::of_message)?;
        Ok((provider, options, common.tune(tuning)?))
    }

    /// The provider-specific keys that a VM type may have with this provider.
    pub(crate) fn type_keys(&self) -> &'static [&'static str] {
        match self {
            Self::Ec2(_) => &["spot", "image", "launch_template", "launch_template_version"],
            Self::Gce(_) => &["spot", "image", "instance_template", "gpu_type"],
            Self::Hetzner(_) => &["image"],
            _ => &["spot"],
        }
    }

    /// The provider's usual billing rules, for a pool whose settings give none.
    pub(crate) fn billing(&self) -> Billing {
        match self {
            Self::Hetzner(_) => HetznerSettings::BILLING,
            Self::Gce(_) => GceSettings::BILLING,
            _ => Billing::default(),
        }
    }

    pub fn is_mock(&self) -> bool {
        matches!(self, Self::Mock(_))
    }

    pub(crate) fn is_local(&self) -> bool {
        matches!(self, Self::Local(_))
    }

    /// How long a VM takes to start. Only the mock provider has such a setting.
    pub fn start_delay(&self) -> Option<Duration> {
        let Self::Mock(settings) = self else { return None };
        Some(settings.start_delay)
    }

    /// Identifies where the VMs live. A pool's identity cannot change while it has VMs.
    pub(crate) fn identity(&self) -> Name {
        match self {
            Self::Mock(_) => "mock".into(),
            Self::Local(settings) => settings.identity(),
            Self::Qemu(settings) => settings.identity(),
            Self::Ec2(settings) => settings.identity(),
            Self::Gce(settings) => settings.identity(),
            Self::Hetzner(settings) => settings.identity(),
            Self::Command(settings) => settings.identity(),
        }
    }

    /// The account that the settings name, if they name one.
    pub(crate) fn account(&self) -> Option<Name> {
        let Self::Ec2(settings) = self else { return None };
        settings.account.clone()
    }

    /// Creates the provider, without calling the cloud or creating any file. A mock created here starts with no VMs.
    pub async fn connect(&self, pool: &str, data_dir: &Path) -> Result<Arc<dyn Provider>, String> {
        self.connect_with(pool, data_dir, &Options::default(), None, None).await
    }

    pub(crate) async fn connect_with(
        &self,
        pool: &str,
        data_dir: &Path,
        options: &Options,
        ssh: Option<Arc<Ssh>>,
        lifetime: Option<Duration>,
    ) -> Result<Arc<dyn Provider>, String> {
        let limited_ssh = || {
            ssh.clone().map(|ssh| lifetime.map_or(ssh.clone(), |it| ssh.with_lifetime(it).into()))
        };
        Ok(match self {
            Self::Mock(settings) => Arc::new(Mock::new(settings.clone())),
            Self::Local(settings) => {
                Arc::new(Local::new(settings, &data_dir.join("local")).map_err(|e| e.message)?)
            }
            Self::Qemu(settings) => Arc::new(
                Qemu::new(settings.clone(), &data_dir.join("qemu").join(pool))
                    .map_err(|e| e.message)?
                    .with_ssh(limited_ssh())
                    .with_overlays(options.overlays),
            ),
            Self::Ec2(settings) => {
                let mut options = options.ec2.clone();
                options.lifetime = lifetime;
                let ec2 = Ec2::connect_with((**settings).clone(), options).await;
                Arc::new(ec2.and_then(|ec2| ec2.with_ssh(ssh)).map_err(|e| e.message)?)
            }
            Self::Gce(settings) => {
                let mut settings = (**settings).clone();
                settings.lifetime = lifetime;
                Arc::new(Gce::new(settings, ssh).map_err(|e| e.message)?)
            }
            Self::Hetzner(settings) => {
                let mut settings = (**settings).clone();
                settings.lifetime = lifetime;
                Arc::new(Hetzner::new(settings, ssh).map_err(|e| e.message)?)
            }
            Self::Command(settings) => {
                Arc::new(Command::new(settings.clone()).with_ssh(limited_ssh()))
            }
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
    "spot_price_interval",
];

struct Table(Map<String, Value>);

impl Table {
    fn split_off(&mut self, keys: &[&str]) -> Self {
        Self(keys.iter().filter_map(|key| self.0.remove_entry(*key)).collect())
    }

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
            ("spot_price_interval", &mut tuning.spot_price_interval, Duration::ZERO),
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
