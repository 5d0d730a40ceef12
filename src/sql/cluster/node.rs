//! What the scheduler and the executors set up alike.

use std::net::IpAddr;

use ballista_core::config::BallistaConfig;
use datafusion::prelude::SessionConfig;

use crate::sql::settings::Settings;

/// The configuration that a node starts from, before it takes the client's settings.
pub fn node_config() -> SessionConfig {
    SessionConfig::new().with_option_extension(BallistaConfig::default()).with_option_extension(Settings::default())
}

/// Ballista puts a colon and a port after it.
pub fn in_url(address: IpAddr) -> String {
    if address.is_ipv6() { format!("[{address}]") } else { address.to_string() }
}

/// Where others reach a node: at the name that it was given, or else at the one address that it listens on.
pub fn external_host(bind: IpAddr, given: Option<String>) -> Option<String> {
    match given {
        Some(name) => Some(name.parse().map_or(name, in_url)),
        None => (!bind.is_unspecified()).then(|| in_url(bind)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn others_are_told_a_host_that_they_can_dial() {
        let host = |bind: &str, given: Option<&str>| external_host(bind.parse().unwrap(), given.map(Into::into));
        assert_eq!(host("::1", None).unwrap(), "[::1]");
        assert_eq!(host("0.0.0.0", None), None);
        assert_eq!(host("0.0.0.0", Some("node")).unwrap(), "node");
        assert_eq!(host("::", Some("::1")).unwrap(), "[::1]");
    }
}
