//! What the scheduler and the executors set up alike.

use std::net::IpAddr;

use ballista_core::config::BallistaConfig;
use datafusion::prelude::SessionConfig;

use crate::sql::settings::Settings;

/// The configuration that a node starts from, before it takes the client's settings.
pub fn node_config() -> SessionConfig {
    SessionConfig::new()
        .with_option_extension(BallistaConfig::default())
        .with_option_extension(Settings::default())
}

/// Ballista puts a colon and a port after it.
pub fn in_url(address: IpAddr) -> String {
    if address.is_ipv6() {
        format!("[{address}]")
    } else {
        address.to_string()
    }
}

/// Where others reach a node: at the name that it was given, or else at the one address that it listens on.
pub fn external_host(bind: IpAddr, given: Option<String>) -> Option<String> {
    match given {
        Some(name) => Some(name.parse().map_or(name, in_url)),
        None => (!bind.is_unspecified()).then(|| in_url(bind)),
    }
}
