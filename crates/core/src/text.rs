//! Names, labels, and a safe way to repeat a user's text in a message.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::shared::Recent;

/// A short string that is cheap to clone.
pub type Name = smol_str::SmolStr;

/// A string that is usually empty, and takes one word where a [`Name`] takes three.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "Name")]
pub struct Note(Option<Arc<Name>>);

impl Note {
    pub fn as_str(&self) -> &str {
        self.0.as_ref().map_or("", |text| text)
    }
}

impl<T: AsRef<str> + Into<Name>> From<T> for Note {
    fn from(text: T) -> Self {
        Self((!text.as_ref().is_empty()).then(|| Arc::new(text.into())))
    }
}

impl std::ops::Deref for Note {
    type Target = str;

    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl Serialize for Note {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self)
    }
}

/// Shows a user's text in quotes, with control characters escaped and the length bounded.
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(64) {
            Some((cut, _)) => write!(f, "{:?}...", &self.0[..cut]),
            None => write!(f, "{:?}", self.0),
        }
    }
}

/// A set of labels is not cached for sharing if any key and its value together have more bytes than this.
const SHARED_BYTES: usize = 256;

/// Pairs of a key and a value, sorted by key. Most jobs have no labels, and an empty set allocates nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Option<Vec<(Name, Name)>>")]
pub struct Labels(Option<Pairs>);

type Pairs = Arc<Vec<(Name, Name)>>;

thread_local! {
    static RECENT: RefCell<Recent<Pairs>> = const { RefCell::new(Recent::new()) };
}

impl Labels {
    pub fn get(&self, key: &str) -> Option<&Name> {
        self.iter().find(|(own, _)| own == key).map(|(_, value)| value)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, (Name, Name)> {
        self.0.as_ref().map_or(&[][..], |pairs| pairs).iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Whether every label of `selector` is here, with the same value.
    pub fn matches(&self, selector: &Self) -> bool {
        selector.iter().all(|(key, value)| self.get(key) == Some(value))
    }

    /// Checks the labels against the limits. The error is worded to follow the field's name in a sentence.
    pub(crate) fn validate(&self) -> Result<(), String> {
        use crate::limits::{LABEL_VALUE_BYTES, LABELS, NAME_RULE, is_name};
        if self.iter().len() > LABELS {
            return Err(format!("has {} entries; the limit is {LABELS}", self.iter().len()));
        }
        for (key, value) in self.iter() {
            if !is_name(key) {
                return Err(format!("has the key {}, which {NAME_RULE}", Quoted(key)));
            }
            if value.len() > LABEL_VALUE_BYTES {
                let bytes = value.len();
                return Err(format!(
                    "has {bytes} bytes in {key}; the limit is {LABEL_VALUE_BYTES}"
                ));
            }
        }
        Ok(())
    }
}

/// The keys must be distinct.
impl<K: Into<Name>, V: Into<Name>> FromIterator<(K, V)> for Labels {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let mut pairs: smallvec::SmallVec<[_; 4]> =
            pairs.into_iter().map(|(k, v)| (k.into(), v.into())).collect();
        pairs.sort_unstable();
        let make = || Arc::new(pairs.to_vec());
        // Oversized labels are about to be refused, and must not stay in the cache.
        let is_usual = |(key, value): &(Name, Name)| key.len() + value.len() <= SHARED_BYTES;
        Self(match pairs.len() {
            0 => None,
            1..=crate::limits::LABELS if pairs.iter().all(is_usual) => {
                Some(RECENT.with_borrow_mut(|recent| recent.share(&pairs, |known| known, make)))
            }
            _ => Some(make()),
        })
    }
}

impl From<Option<Vec<(Name, Name)>>> for Labels {
    fn from(pairs: Option<Vec<(Name, Name)>>) -> Self {
        pairs.map(Self::from_iter).unwrap_or_default()
    }
}

impl fmt::Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (key, value)) in self.iter().enumerate() {
            write!(f, "{}{key}={}", if index == 0 { "" } else { "," }, Quoted(value))?;
        }
        Ok(())
    }
}
