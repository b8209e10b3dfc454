//! The VM types that a cloud offers, as it describes them.

use fleetfit_core::{Name, Price, Quantity, Resources};

/// A filter on VM types. It sees each type before its price is known, because fetching prices can take extra calls.
pub type Wanted<'a> = &'a (dyn Fn(&Listed) -> bool + Sync);

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Catalog {
    pub types: Vec<Listed>,
    /// The currency of the prices. Empty if the cloud does not say.
    pub currency: Name,
    /// Notes for the user on what the prices leave out, and on why any are missing.
    pub notes: Vec<String>,
    /// Whether the account's plan allows only the types marked [`Listed::is_free_tier`].
    pub is_free_tier_only: bool,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listed {
    pub name: Name,
    pub capacity: Resources,
    /// `x86` or `arm`. Empty if the cloud does not say.
    pub arch: Name,
    /// The model of the type's GPUs. Empty if it has none.
    pub gpu_model: Name,
    /// The on-demand price, or `None` if the cloud gives none. Where zones differ, this and `spot_price` are the prices
    /// of the most expensive zone.
    pub price: Option<Price>,
    pub spot_price: Option<Price>,
    /// Whether the cloud says that no zone has this type available at the moment.
    pub is_sold_out: bool,
    /// Whether an account on AWS's Free plan may launch this type.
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

/// Converts a cloud's name for an architecture to `x86` or `arm`. Any other architecture gives an empty name.
pub(crate) fn architecture(word: &str) -> Name {
    let word = word.to_lowercase();
    ["arm", "x86"].into_iter().find(|own| word.starts_with(own)).unwrap_or_default().into()
}

/// Parses an hourly price written as a decimal. No VM is free, so zero counts as no price.
pub(crate) fn price(text: &str) -> Option<Price> {
    Price::per_hour(text.parse().ok().filter(|amount| *amount > 0.0)?)
}
