//! The VM types that a cloud offers, as it describes them.

use fleetfit_core::{Name, Price, Quantity, Resources};

/// Is shown each type before its price is known, since that can take calls of its own.
pub type Wanted<'a> = &'a (dyn Fn(&Listed) -> bool + Sync);

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Catalog {
    pub types: Vec<Listed>,
    /// Empty if the cloud does not say.
    pub currency: Name,
    /// What the prices leave out, and why any are missing.
    pub notes: Vec<String>,
    /// The account is on a plan that allows only the types that are [`Listed::is_free_tier`].
    pub is_free_tier_only: bool,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listed {
    pub name: Name,
    pub capacity: Resources,
    /// `x86` or `arm`. Empty if the cloud does not say.
    pub arch: Name,
    /// Empty if it has no GPU.
    pub gpu_model: Name,
    /// `None` if the cloud gives none. Where zones differ, both are those of the most expensive.
    pub price: Option<Price>,
    pub spot_price: Option<Price>,
    /// The cloud says that no zone has any just now.
    pub is_sold_out: bool,
    /// An account on AWS's Free plan may launch it.
    pub is_free_tier: bool,
}

impl Listed {
    pub(crate) fn new(name: &str, cpus: u32, memory_mib: u32, gpus: u32, arch: &str) -> Self {
        let amounts =
            [("cpu", cpus.into()), ("memory", u64::from(memory_mib) << 20), ("gpu", gpus.into())];
        let amount =
            |(name, count): (&str, u64)| (Name::from(name), Quantity::from_millis(1000 * count));
        Self {
            name: name.into(),
            capacity: amounts.into_iter().map(amount).collect(),
            arch: architecture(arch),
            ..Self::default()
        }
    }
}

/// `x86` or `arm`, from a cloud's own word. Empty for any other.
pub(crate) fn architecture(word: &str) -> Name {
    let word = word.to_lowercase();
    ["arm", "x86"].into_iter().find(|own| word.starts_with(own)).unwrap_or_default().into()
}

/// From a decimal. No VM is free, so zero is taken for no price.
pub(crate) fn price(text: &str) -> Option<Price> {
    Price::per_hour(text.parse().ok().filter(|amount| *amount > 0.0)?)
}
