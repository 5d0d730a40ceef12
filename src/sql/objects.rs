//! Object storage: as the engine reads and writes it, as the environment sets it up, and its errors.

mod environment;
mod prefix;
mod secrets;

pub use environment::EnvironmentStores;
pub use prefix::Prefix;
pub use secrets::without_secrets;
