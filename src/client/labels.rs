//! Flags of the form KEY=VALUE.

use std::collections::BTreeMap;

use crate::exit::Failure;

pub(crate) fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write a name, =, and a value, such as cpu=2")?;
    Ok((key.trim().into(), value.into()))
}

pub(crate) fn map(
    what: &str,
    pairs: Vec<(String, String)>,
) -> Result<BTreeMap<String, String>, Failure> {
    let mut map = BTreeMap::new();
    for (key, value) in pairs {
        if map.insert(key.clone(), value).is_some() {
            return Err(Failure::invalid(format!("{what} {key:?} is given twice")));
        }
    }
    Ok(map)
}
