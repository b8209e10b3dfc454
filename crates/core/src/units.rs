//! Quantities for people: a warning about a likely slip, and amounts that can be read at a glance.

use crate::{Quantity, Quoted};

/// Warns about an amount such as `memory=512m`. Docker reads that as mebibytes, but in a quantity `m` means
/// thousandths. `None` if the amount looks right.
pub fn unit_warning(resource: &str, amount: &str) -> Option<String> {
    let name = resource.to_ascii_lowercase();
    let is_bytes =
        ["mem", "disk", "storage"].iter().any(|word| name.contains(word)) || name.ends_with("ram");
    let is_suspect = is_bytes && amount.parse::<Quantity>().is_ok();
    let number = amount.trim().strip_suffix('m').filter(|_| is_suspect)?.trim();
    Some(format!(
        "{} is {number}m, and m means thousandths; for mebibytes, write {number}Mi",
        Quoted(resource)
    ))
}

impl Quantity {
    /// Formats the amount for people: exactly if that is short, and otherwise rounded, as in `~7.73Gi`.
    pub fn readable(self) -> String {
        let (exact, units) = (self.to_string(), self.millis() / Self::ONE.millis());
        if units < 1 << 20 || exact.len() <= 6 {
            return exact;
        }
        let decimal = [(15, 'P'), (12, 'T'), (9, 'G'), (6, 'M')]
            .map(|(power, suffix)| (10u64.pow(power), suffix));
        let is_round = |(unit, _): &(u64, char)| {
            self.is_whole() && units.is_multiple_of(*unit) && units / unit < 10_000
        };
        if let Some((unit, suffix)) = decimal.into_iter().find(is_round) {
            return format!("{}{suffix}", units / unit);
        }
        let step = units.ilog2() / 10;
        let scaled = (units as f64 / 1024f64.powi(step as i32) * 100.0).round() / 100.0;
        format!("~{scaled}{}", ["Mi", "Gi", "Ti", "Pi"][step as usize - 2])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_short_and_say_when_they_are_rounded() {
        for (amount, readable) in [
            ("1500m", "1500m"),
            ("32768", "32768"),
            ("1536Mi", "1536Mi"),
            ("4GB", "4G"),
            ("4294967300512m", "~4Gi"),
            ("8294967296", "~7.73Gi"),
            ("8Pi", "8Pi"),
        ] {
            assert_eq!(amount.parse::<Quantity>().unwrap().readable(), readable);
        }
    }

    #[test]
    fn only_thousandths_of_a_byte_get_a_warning() {
        assert!(unit_warning("memory", "512m").unwrap().ends_with("write 512Mi"));
        for (resource, amount) in [("cpu", "512m"), ("memory", "512M"), ("memory", "lots m")] {
            assert_eq!(unit_warning(resource, amount), None);
        }
    }
}
