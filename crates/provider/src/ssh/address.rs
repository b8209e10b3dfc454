//! A VM's address, which may have a port.

/// Returns the host, and the port if there is one. A bare IPv6 address has colons too.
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
