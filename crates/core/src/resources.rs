//! Named quantities: what a job needs, or what a VM has.

use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::shared::Recent;
use crate::{Name, Quantity, QuantityError, Quoted, limits};

/// Quantities by resource name. Sorted and free of zeros, so equal demands compare equal.
#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Resources(Arc<Box<[(Name, Quantity)]>>);

type Pairs = smallvec::SmallVec<[(Name, Quantity); 4]>;

thread_local! {
    static RECENT: RefCell<Recent<Resources>> = const { RefCell::new(Recent::new()) };
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum ResourcesError {
    #[error("{} is not of the form name=quantity, such as cpu=2", Quoted(.0))]
    Pair(String),
    #[error("resource name {} {}", Quoted(.0), limits::NAME_RULE)]
    Name(String),
    #[error("resource {0} is given twice")]
    Repeated(Name),
    #[error("{name}={} {cause}", Quoted(.value))]
    Quantity { name: Name, value: String, cause: QuantityError },
    #[error("more than {} resources are given", limits::RESOURCES)]
    TooMany,
}

impl Resources {
    /// Parses pairs of a name and a quantity.
    pub fn parse<N: AsRef<str>, Q: AsRef<str>>(
        pairs: impl IntoIterator<Item = (N, Q)>,
    ) -> Result<Self, ResourcesError> {
        let mut parsed = Pairs::new();
        for (name, value) in pairs {
            let (name, value) = (name.as_ref(), value.as_ref());
            if parsed.len() == limits::RESOURCES {
                return Err(ResourcesError::TooMany);
            }
            if !limits::is_name(name) {
                return Err(ResourcesError::Name(name.into()));
            }
            let name = Name::new(name);
            if parsed.iter().any(|(seen, _)| *seen == name) {
                return Err(ResourcesError::Repeated(name));
            }
            match value.parse() {
                Ok(quantity) => parsed.push((name, quantity)),
                Err(cause) => {
                    return Err(ResourcesError::Quantity { name, value: value.into(), cause });
                }
            }
        }
        Ok(Self::of(&mut parsed))
    }

    fn of(pairs: &mut Pairs) -> Self {
        pairs.retain(|(_, amount)| *amount != Quantity::ZERO);
        pairs.sort_unstable();
        let make = || Self(Arc::new(pairs[..].into()));
        RECENT.with_borrow_mut(|recent| recent.share(pairs, |known| &known.0, make))
    }

    /// The amount of one resource, or zero if it is not listed.
    pub fn get(&self, name: &Name) -> Quantity {
        self.0.iter().find(|(own, _)| own == name).map_or(Quantity::ZERO, |(_, amount)| *amount)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Name, Quantity)> + Clone {
        self.0.iter().map(|(name, amount)| (name, *amount))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether these resources include at least as much of every resource as `demand` asks for.
    pub fn covers(&self, demand: &Self) -> bool {
        demand.iter().all(|(name, amount)| amount <= self.get(name))
    }

    /// What is left after taking `other` away, and never less than zero.
    pub fn saturating_sub(&self, other: &Self) -> Self {
        let left =
            |name, amount: Quantity| amount.millis().saturating_sub(other.get(name).millis());
        self.iter().map(|(n, amount)| (n.clone(), Quantity::from_millis(left(n, amount)))).collect()
    }
}

/// The names must be distinct.
impl FromIterator<(Name, Quantity)> for Resources {
    fn from_iter<I: IntoIterator<Item = (Name, Quantity)>>(pairs: I) -> Self {
        Self::of(&mut pairs.into_iter().collect())
    }
}

/// Reads a list of pairs. Every stored job has such a list, so this avoids allocating a temporary `Vec`.
impl<'de> Deserialize<'de> for Resources {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct List;

        impl<'de> Visitor<'de> for List {
            type Value = Resources;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list of names and quantities")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Resources, A::Error> {
                let mut pairs = Pairs::new();
                while let Some(pair) = list.next_element()? {
                    pairs.push(pair);
                }
                Ok(Resources::of(&mut pairs))
            }
        }
        deserializer.deserialize_seq(List)
    }
}

impl From<Vec<(Name, Quantity)>> for Resources {
    fn from(pairs: Vec<(Name, Quantity)>) -> Self {
        Self::from_iter(pairs)
    }
}

impl Default for Resources {
    fn default() -> Self {
        Self::from_iter([])
    }
}

impl FromStr for Resources {
    type Err = ResourcesError;

    /// Parses `cpu=2,memory=4Gi`.
    fn from_str(text: &str) -> Result<Self, ResourcesError> {
        let pairs = text.split(',').map(|pair| match pair.split_once('=') {
            Some((name, value)) => Ok((name.trim(), value)),
            None => Err(ResourcesError::Pair(pair.into())),
        });
        Self::parse(pairs.collect::<Result<Vec<_>, _>>()?)
    }
}

impl fmt::Display for Resources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (name, amount)) in self.iter().enumerate() {
            write!(f, "{}{name}={amount}", if index == 0 { "" } else { "," })?;
        }
        Ok(())
    }
}

impl fmt::Debug for Resources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{self}}}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spelling_order_and_zeros_do_not_matter() {
        let plain: Resources = "cpu=500m,memory=1Gi".parse().unwrap();
        assert_eq!("memory=1024Mi, gpu=0, cpu=0.5".parse(), Ok(plain));
    }

    #[test]
    fn errors_name_the_offender() {
        for (text, message) in [
            ("cpu", r#""cpu" is not of the form"#),
            ("cpu=1,cpu=2", "cpu is given twice"),
            ("cpu=-1", r#"cpu="-1" is negative"#),
            ("c\nu=1", r#"resource name "c\nu" must"#),
        ] {
            let error = text.parse::<Resources>().unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
