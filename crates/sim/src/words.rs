//! Formats the figures in reports and advice.

pub(crate) fn money(amount: f64) -> String {
    match amount.abs() {
        100.0.. => format!("{amount:.0}"),
        _ => few_digits(amount),
    }
}

pub(crate) fn hours(seconds: f64) -> String {
    money(seconds / 3600.0)
}

pub(crate) fn percent(share: f64) -> String {
    format!("{:.*}%", if (1e-9..0.01).contains(&share) { 2 } else { 1 }, 100.0 * share)
}

/// A length of time, such as `45 s` or `12 min`.
pub(crate) fn span(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds:.0} s"),
        120.0..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

/// Formats a number with two decimals, or with more if it would otherwise look like zero.
fn few_digits(number: f64) -> String {
    let decimals = if number == 0.0 { 2.0 } else { 1.0 - number.abs().log10().floor() };
    format!("{number:.*}", decimals.clamp(2.0, 9.0) as usize)
}
