//! Decimal numbers in any locale's spelling, read exactly.

use crate::Decimal;
use crate::error::Cause;

/// The characters, besides the point and the comma, that may separate groups of three digits.
const GROUPERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];

/// Parses the numbers of one file. It remembers the decimal mark, once an option or a value has shown which it is.
#[derive(Default)]
pub(crate) struct Numbers {
    pub(crate) mark: Option<Decimal>,
    /// Whether 1.234 is ambiguous while the decimal mark is unknown, as 1,234 always is.
    pub(crate) point_may_group: bool,
    /// Whether G and GB mean 2³⁰, as they do in some tools' exports.
    pub(crate) is_binary: bool,
    pub(crate) plain: String,
}

impl Numbers {
    /// The fast path for text that starts with digits, and has a fraction only if the file's decimal mark is known.
    /// Returns the number times ten to the `power`, if that is a whole number, and the rest of the text. For example,
    /// `1.5Gi` with a `power` of 3 gives 1500 and `Gi`.
    #[inline]
    pub(crate) fn simple<'a>(&self, text: &'a str, mut power: u32) -> Option<(u64, &'a str)> {
        let mark = self.mark.map(|mark| if mark == Decimal::Point { b'.' } else { b',' });
        let (mut value, mut length, mut fraction) = (0u64, 0, false);
        for byte in text.bytes().take(19) {
            if byte.is_ascii_digit() {
                value = value * 10 + u64::from(byte - b'0');
                power = power.checked_sub(fraction.into())?;
            } else if Some(byte) == mark && !fraction && length > 0 {
                fraction = true;
            } else {
                break;
            }
            length += 1;
        }
        (length > 0).then_some((value.checked_mul(10u64.pow(power))?, &text[length..]))
    }

    /// Rewrites a number from [`split`] into `self.plain`, with a point and no grouping.
    pub(crate) fn normalize(&mut self, number: &str) -> Result<(), Cause> {
        let (mantissa, exponent) = number.split_at(number.find(['e', 'E']).unwrap_or(number.len()));
        let unsigned = mantissa.strip_prefix(['+', '-', '\u{2212}']).unwrap_or(mantissa);
        let readings = (reading(unsigned, '.', ','), reading(unsigned, ',', '.'));
        let (mark, (whole, fraction)) = match (self.mark, readings) {
            (_, (None, None)) => return Err("is not a number; write one such as 90 or 1.5"),
            (None, (Some(point), Some(comma))) if point == comma => (None, point),
            (Some(Decimal::Point), (Some(parts), _)) | (None, (Some(parts), None)) => {
                (Some(Decimal::Point), parts)
            }
            (Some(Decimal::Comma), (_, Some(parts))) | (None, (None, Some(parts))) => {
                (Some(Decimal::Comma), parts)
            }
            (None, (Some(parts), _)) if !self.point_may_group && !unsigned.contains(',') => {
                (Some(Decimal::Point), parts)
            }
            (None, _) => {
                return Err("can be read two ways; give --decimal point or --decimal comma");
            }
            (Some(Decimal::Point), _) => {
                return Err("has a decimal comma, but earlier values or --decimal have a point; \
                            use one mark throughout, or give --decimal comma");
            }
            (Some(Decimal::Comma), _) => {
                return Err("has a decimal point, but earlier values or --decimal have a comma; \
                            use one mark throughout, or give --decimal point");
            }
        };
        self.mark = mark;
        self.plain.clear();
        if mantissa.starts_with(['-', '\u{2212}']) {
            self.plain.push('-');
        }
        self.plain.extend(whole.chars().filter(char::is_ascii_digit));
        self.plain.extend([".", fraction, exponent]);
        Ok(())
    }
}

/// Splits a number into its whole and fractional parts. `None` if the text is not a number with this decimal `mark` and
/// this `grouper` between thousands.
fn reading(text: &str, mark: char, grouper: char) -> Option<(&str, &str)> {
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    let grouped = || {
        let mut groups = whole.split(|c| c == grouper || GROUPERS.contains(&c));
        let leads = |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0');
        groups.next().is_some_and(|group| leads(group) && digits(group))
            && groups.all(|group| group.len() == 3 && digits(group))
    };
    let filled = whole.len() + fraction.len() > 0;
    (filled && digits(fraction) && (digits(whole) || grouped())).then_some((whole, fraction))
}

/// Splits a value into what may be a number, and the unit after it.
pub(crate) fn split(text: &str) -> (&str, &str) {
    let unit = text.trim_start_matches(|c: char| !c.is_alphabetic());
    let power = unit.strip_prefix(['e', 'E']).map(|e| e.strip_prefix(['+', '-']).unwrap_or(e));
    let unit = match power {
        Some(power) if power.starts_with(|c: char| c.is_ascii_digit()) => {
            power.trim_start_matches(|c: char| c.is_ascii_digit())
        }
        _ => unit,
    };
    (text[..text.len() - unit.len()].trim_end(), unit.trim_start())
}

/// A plain decimal times `factor` times ten to the `power`, to the nearest whole number. `None` if
/// it is malformed or too large.
pub(crate) fn scale(plain: &str, factor: u32, power: i32) -> Option<i64> {
    let unsigned = plain.strip_prefix('-').unwrap_or(plain);
    let (mut value, mut power) = (0u128, i64::from(power));
    let (mut digits, mut point) = (false, false);
    for (at, byte) in unsigned.bytes().enumerate() {
        match byte {
            b'0'..=b'9' if value < 10u128.pow(27) => {
                value = value * 10 + u128::from(byte - b'0');
                power -= i64::from(point);
                digits = true;
            }
            // Digits this far down are well below the resolution of any result that fits.
            b'0'..=b'9' => power += i64::from(!point),
            b'.' if !point => point = true,
            b'e' | b'E' => {
                power += i64::from(unsigned[at + 1..].parse::<i32>().ok()?);
                break;
            }
            _ => return None,
        }
    }
    let value = digits.then_some(value * u128::from(factor))?;
    let tens = u32::try_from(power.abs()).ok().and_then(|power| 10u128.checked_pow(power));
    let value = match power {
        0.. if value > 0 => value.checked_mul(tens?)?,
        _ => tens.map_or(0, |tens| (value + tens / 2) / tens),
    };
    let value = if plain.starts_with('-') {
        0i128.checked_sub_unsigned(value)?
    } else {
        value.try_into().ok()?
    };
    value.try_into().ok()
}
