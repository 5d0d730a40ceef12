//! Uses the extension from a DataFusion application: `cargo run --example embed`.

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use datafusion_vector_join::{VectorJoinExt, fit_to_memory_limit, memory_pool};

const MEMORY_LIMIT: usize = 64 << 20;

#[tokio::main]
async fn main() -> Result<()> {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(memory_pool(MEMORY_LIMIT))
        .build_arc()?;
    let state = SessionStateBuilder::new()
        .with_config(fit_to_memory_limit(SessionConfig::new(), MEMORY_LIMIT))
        .with_runtime_env(runtime)
        .with_default_features()
        .with_vector_join()
        .build();
    let session = SessionContext::new_with_state(state);

    let tickets = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/sql-examples/data/tickets.parquet"
    );
    session
        .register_parquet("tickets", tickets, ParquetReadOptions::default())
        .await?;
    let query = "SELECT left_text, right_text, distance
                 FROM vector_self_join('tickets', 0.05, metric => 'cosine')
                 ORDER BY distance";
    session.sql(query).await?.show().await
}
