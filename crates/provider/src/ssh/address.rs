//! A VM's address, which may have a port.

/// Splits an address into its host, and its port if it has one. The colons of a bare IPv6 address are not
/// taken for a port.
pub fn split(address: &str) -> (&str, Option<u16>) {
    let with_port =
        address.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
    let (host, port) = with_port.map_or((address, None), |(host, port)| (host, port.parse().ok()));
    (host.trim_matches(['[', ']']), port)
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_address_may_have_a_port() {
        let split = ["a", "a:2", "::1", "[::1]", "[::1]:2"].map(super::split);
        assert_eq!(
            split,
            [("a", None), ("a", Some(2)), ("::1", None), ("::1", None), ("::1", Some(2))]
        );
    }
}
