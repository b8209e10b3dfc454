//! Amounts of a resource, with the units that people write besides the Kubernetes suffixes.

use fleetfit_core::{Quantity, QuantityError};

use crate::values::number::{self, Numbers};

/// A unit: its suffix as a [`Quantity`] spells it, and its size in thousandths.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Suffix(&'static str, u64);

impl Default for Suffix {
    fn default() -> Self {
        Self("", 1000)
    }
}

impl Suffix {
    pub(crate) const PERCENT: Self = Self("%", 10);
    pub(crate) const MEBI: Self = Self("Mi", 1000 << 20);

    /// Describes this unit for the user, as the unit of a column of `resource`.
    pub(crate) fn describe(self, resource: &str, is_binary: bool) -> String {
        match (self.0, resource) {
            ("", "memory") if is_binary => "1G is 1Gi".into(),
            ("", _) => "as written".into(),
            ("m", _) => "thousandths".into(),
            ("%", _) => "percent of one".into(),
            (suffix, _) => suffix.into(),
        }
    }

    fn in_file(self, numbers: &Numbers) -> Self {
        let binary = || suffix(&format!("{}i", self.0));
        numbers.is_binary.then(binary).flatten().filter(|_| self.1 > 1000).unwrap_or(self)
    }
}

/// Unit names that mean that a column gives a fraction of each device.
pub(crate) const SHARES: [&str; 3] = ["milli", "share", "fraction"];

/// Each unit, with its other spellings, which are matched without regard to case.
const UNITS: [(Suffix, &[&str]); 13] = [
    (
        Suffix("", 1000),
        &["1", "b", "bytes", "core", "cores", "cpu", "cpus", "vcpu", "vcpus", "share", "fraction"],
    ),
    (Suffix::PERCENT, &["pct", "percent"]),
    (Suffix("m", 1), &["milli", "millicores", "mcpu"]),
    (Suffix("k", 1_000_000), &["k", "kb"]),
    (Suffix("M", 1_000_000_000), &["mb"]),
    (Suffix("G", 1_000_000_000_000), &["g", "gb"]),
    (Suffix("T", 1_000_000_000_000_000), &["t", "tb"]),
    (Suffix("P", 1_000_000_000_000_000_000), &["pb"]),
    (Suffix("Ki", 1000 << 10), &["ki", "kib"]),
    (Suffix("Mi", 1000 << 20), &["mi", "mib"]),
    (Suffix("Gi", 1000 << 30), &["gi", "gib"]),
    (Suffix("Ti", 1000 << 40), &["ti", "tib"]),
    (Suffix("Pi", 1000 << 50), &["pi", "pib"]),
];

/// Parses an amount. `bare` is the unit of a number that has none of its own.
pub(crate) fn parse(text: &str, bare: Suffix, numbers: &mut Numbers) -> Result<Quantity, String> {
    let (text, bare) =
        text.strip_suffix('%').map_or((text, bare), |number| (number.trim_end(), Suffix::PERCENT));
    if let Some(quantity) = simple(text, bare, numbers) {
        return Ok(quantity);
    }
    let (number, unit) = number::split(text);
    if number.is_empty() {
        return Err(QuantityError::Syntax.to_string());
    }
    numbers.normalize(number)?;
    let known =
        if unit.is_empty() { Some(bare) } else { suffix(unit).map(|known| known.in_file(numbers)) };
    let (unit, parts) = match known {
        Some(Suffix::PERCENT) => ("", 100),
        _ => (known.map_or(unit, |known| known.0), 1),
    };
    if !unit.is_empty() {
        spell_out_exponent(&mut numbers.plain)?;
    }
    numbers.plain.push_str(unit);
    let amount: Quantity =
        numbers.plain.parse().map_err(|error: QuantityError| error.to_string())?;
    Ok(Quantity::from_millis(amount.millis().div_ceil(parts)))
}

fn simple(text: &str, bare: Suffix, numbers: &Numbers) -> Option<Quantity> {
    let (thousandths, unit) = numbers.simple(text, 3)?;
    let unit = match unit {
        "" => bare,
        _ => UNITS.iter().find(|(suffix, _)| suffix.0 == unit)?.0.in_file(numbers),
    };
    let millis = match unit.1 {
        millis @ ..1000 => thousandths.div_ceil(1000 / millis),
        millis => thousandths.checked_mul(millis / 1000)?,
    };
    (millis <= Quantity::MAX.millis()).then(|| Quantity::from_millis(millis))
}

pub(crate) fn suffix(unit: &str) -> Option<Suffix> {
    let named = |(suffix, names): &&(Suffix, &[&str])| {
        suffix.0 == unit || names.iter().any(|name| name.eq_ignore_ascii_case(unit))
    };
    UNITS.iter().find(named).map(|(suffix, _)| *suffix)
}

/// Rewrites a number without its exponent, so that a suffix can be added. A quantity cannot have both, and a column in
/// MiB may hold 1.5E+03.
fn spell_out_exponent(plain: &mut String) -> Result<(), String> {
    let Some((mantissa, exponent)) = plain.split_once(['e', 'E']) else { return Ok(()) };
    let exponent = exponent.parse::<i8>().map_err(|_| "is out of range; use another unit")?;
    let (sign, mantissa) = mantissa.split_at(usize::from(mantissa.starts_with('-')));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let zeros = "0".repeat(exponent.unsigned_abs().into());
    let (digits, point) = match exponent {
        0.. => (format!("{whole}{fraction}{zeros}"), whole.len() + zeros.len()),
        _ => (format!("{zeros}{whole}{fraction}"), whole.len()),
    };
    *plain = format!("{sign}{}.{}", &digits[..point], &digits[point..]);
    Ok(())
}
