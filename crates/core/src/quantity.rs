//! Exact amounts of a resource, written as Kubernetes writes them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// An amount of one resource, in thousandths.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Quantity(u64);

/// Why a text is not a [`Quantity`]. Each message is worded to follow the offending value in a sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum QuantityError {
    #[error(
        "is not a quantity; write a number with an optional suffix, such as 2, 0.25, 500m or 4Gi"
    )]
    Syntax,
    #[error(
        "has an unknown suffix; use m, k, M, G, T, P, Ki, Mi, Gi, Ti or Pi, or one such as GB or GiB"
    )]
    Suffix,
    #[error("is negative; it must be zero or more")]
    Negative,
    #[error("is too large; the limit is 8Pi")]
    TooLarge,
    #[error("has more than 64 characters or 19 significant digits")]
    TooLong,
}

impl Quantity {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1000);
    /// The largest quantity, 8Pi. The sum of any two quantities fits in a `u64`.
    pub const MAX: Self = Self(1000 << 53);

    /// Saturates at [`Quantity::MAX`].
    pub const fn from_millis(millis: u64) -> Self {
        if millis > Self::MAX.0 { Self::MAX } else { Self(millis) }
    }

    pub const fn millis(self) -> u64 {
        self.0
    }

    pub const fn is_whole(self) -> bool {
        self.0.is_multiple_of(Self::ONE.0)
    }

    /// The sum in thousandths, which may be more than one quantity can hold.
    pub(crate) fn total(amounts: impl Iterator<Item = Self>) -> u128 {
        amounts.map(|amount| u128::from(amount.0)).sum()
    }
}

impl FromStr for Quantity {
    type Err = QuantityError;

    /// Rounds anything finer than a thousandth up, so that a job never gets less than it asked for.
    fn from_str(text: &str) -> Result<Self, QuantityError> {
        let text = text.trim();
        if text.len() > 64 {
            return Err(QuantityError::TooLong);
        }
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let end = unsigned.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, suffix) = unsigned.split_at(end.unwrap_or(unsigned.len()));
        let (digits, point) = parse_decimal(number)?;
        let (shift, exponent) = parse_suffix(suffix.trim_start())?;
        if digits == 0 {
            return Ok(Self::ZERO);
        }
        if text.starts_with('-') {
            return Err(QuantityError::Negative);
        }
        let scaled = u128::from(digits) << shift;
        let exponent = exponent + point + 3;
        let power = u32::try_from(exponent.unsigned_abs()).ok().and_then(|e| 10u128.checked_pow(e));
        let millis = if exponent >= 0 {
            power.and_then(|power| scaled.checked_mul(power))
        } else {
            Some(power.map_or(1, |power| scaled.div_ceil(power)))
        };
        match millis.and_then(|millis| u64::try_from(millis).ok()) {
            Some(millis) if millis <= Self::MAX.0 => Ok(Self(millis)),
            _ => Err(QuantityError::TooLarge),
        }
    }
}

/// Returns the significant digits, and the power of ten that scales them.
fn parse_decimal(number: &str) -> Result<(u64, i64), QuantityError> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.len() + fraction.len() == 0 || fraction.contains('.') {
        return Err(QuantityError::Syntax);
    }
    let digits = || whole.bytes().chain(fraction.bytes());
    let zeros = digits().rev().take_while(|&digit| digit == b'0').count();
    let value = digits()
        .take(whole.len() + fraction.len() - zeros)
        .try_fold(0u64, |value, digit| value.checked_mul(10)?.checked_add((digit - b'0').into()));
    let overflow = if whole.len() > 19 { QuantityError::TooLarge } else { QuantityError::TooLong };
    Ok((value.ok_or(overflow)?, zeros as i64 - fraction.len() as i64))
}

/// Returns the powers of two and of ten that a suffix stands for.
fn parse_suffix(suffix: &str) -> Result<(u32, i64), QuantityError> {
    Ok(match suffix {
        "n" => (0, -9),
        "u" => (0, -6),
        "m" => (0, -3),
        "" => (0, 0),
        "k" => (0, 3),
        "M" => (0, 6),
        "G" => (0, 9),
        "T" => (0, 12),
        "P" => (0, 15),
        "E" => (0, 18),
        "Ki" => (10, 0),
        "Mi" => (20, 0),
        "Gi" => (30, 0),
        "Ti" => (40, 0),
        "Pi" => (50, 0),
        "Ei" => (60, 0),
        _ => match suffix.strip_prefix(['e', 'E']).and_then(|power| power.parse::<i32>().ok()) {
            Some(power) => (0, power.into()),
            None if let Some(short) = short_form(suffix) => return parse_suffix(short),
            None if suffix.chars().all(char::is_alphabetic) => return Err(QuantityError::Suffix),
            None => return Err(QuantityError::Syntax),
        },
    })
}

/// Maps suffixes such as `GB` and `GiB`, in any case, to `G` and `Gi`. A lone `g` is refused, since tools disagree on
/// what it means.
fn short_form(suffix: &str) -> Option<&'static str> {
    let unit = suffix.strip_suffix(['b', 'B']).or(Some(suffix).filter(|it| it.len() == 2))?;
    let units = ["", "k", "M", "G", "T", "P", "Ki", "Mi", "Gi", "Ti", "Pi"];
    units.into_iter().find(|short| short.eq_ignore_ascii_case(unit))
}

impl fmt::Display for Quantity {
    /// Writes text that parses back to the same quantity. Amounts under 1Mi get no binary suffix, because they count
    /// cores or MiB more often than bytes.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.is_whole() {
            return write!(f, "{}m", self.0);
        }
        let units = self.0 / Self::ONE.0;
        let suffixes = [(50, "Pi"), (40, "Ti"), (30, "Gi"), (20, "Mi")];
        match suffixes.iter().find(|(shift, _)| units > 0 && units.trailing_zeros() >= *shift) {
            Some((shift, suffix)) => write!(f, "{}{suffix}", units >> shift),
            None => write!(f, "{units}"),
        }
    }
}

impl fmt::Debug for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn parses_exactly_and_rounds_up() {
        for (text, millis) in [
            ("2", 2000),
            (" +2. ", 2000),
            ("500m", 500),
            (".25", 250),
            ("0.1", 100),
            ("1.5Gi", 1_610_612_736_000),
            ("1e3", 1_000_000),
            ("12E-1", 1200),
            ("2k", 2_000_000),
            ("4GB", 4_000_000_000_000),
            ("4 GiB", 4000 << 30),
            ("512mb", 512_000_000_000),
            ("1gi", 1000 << 30),
            ("0.0001", 1),
            ("0.30000000000000004", 301),
            ("1e-2000000000", 1),
            ("-0", 0),
            ("0e999999", 0),
            ("8Pi", 1000 << 53),
        ] {
            assert_eq!(text.parse(), Ok(Quantity(millis)), "{text}");
        }
    }

    #[test]
    fn names_what_is_wrong() {
        use QuantityError::*;
        for (text, error) in [
            ("", Syntax),
            (".", Syntax),
            ("NaN", Syntax),
            ("1.2.3", Syntax),
            ("1,5", Syntax),
            ("--1", Syntax),
            ("4g", Suffix),
            ("-1m", Negative),
            ("9Pi", TooLarge),
            ("1e2000000000", TooLarge),
            ("99999999999999999999999", TooLarge),
            ("0.123456789012345678901234", TooLong),
        ] {
            assert_eq!(text.parse::<Quantity>(), Err(error), "{text}");
        }
    }

    #[test]
    fn printed_text_parses_back() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..10_000 {
            let millis = rng.random_range(0..4000u64) << rng.random_range(0..50);
            let quantity = Quantity::from_millis(millis);
            assert_eq!(quantity.to_string().parse(), Ok(quantity));
        }
    }
}
