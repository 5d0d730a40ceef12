//! How a job travels: as a table to the scheduler, and as a [`WorkExec`] to the executors.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use ballista_core::serde::{BallistaLogicalExtensionCodec, BallistaPhysicalExtensionCodec};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::TableReference;
use datafusion::datasource::MemTable;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use serde::{Deserialize, Serialize};

use super::exec::{Resources, WorkExec};
use super::message::{decode, encode, envelop, escape_error};
use crate::engine::parts::message_schema;

/// Starts what is ours to decode. No protobuf message starts with a zero.
const MARK: &[u8] = b"\0vecjoin";

/// A job, as a table of the messages that it results in.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// The one message is the number of executors.
    Census,
    /// Each is a task's number and its work.
    Tasks(Vec<Vec<u8>>),
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a job of vecjoin")
    }
}

#[async_trait]
impl TableProvider for Request {
    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let tasks = if let Self::Tasks(tasks) = self {
            tasks.as_slice()
        } else {
            &[]
        };
        let partitions = tasks
            .iter()
            .map(|task| Ok(vec![envelop(task.clone())?]))
            .collect::<Result<Vec<_>>>()?;
        Ok(Arc::new(WorkExec::new(
            MemorySourceConfig::try_new_exec(&partitions, self.schema(), None)?,
            None,
        )))
    }
}

/// Counts a scheduler's executors, and fails if it has none.
pub type Census = Arc<dyn Fn() -> Result<usize> + Send + Sync>;

#[derive(Default)]
pub struct LogicalCodec {
    pub ballista: BallistaLogicalExtensionCodec,
    pub census: Option<Census>,
}

impl fmt::Debug for LogicalCodec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.ballista.fmt(f)
    }
}

impl LogicalExtensionCodec for LogicalCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[LogicalPlan],
        context: &TaskContext,
    ) -> Result<Extension> {
        self.ballista.try_decode(bytes, inputs, context)
    }

    fn try_encode(&self, node: &Extension, bytes: &mut Vec<u8>) -> Result<()> {
        self.ballista.try_encode(node, bytes)
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        name: &TableReference,
        schema: SchemaRef,
        context: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        let (Some(bytes), Some(census)) = (bytes.strip_prefix(MARK), &self.census) else {
            return self
                .ballista
                .try_decode_table_provider(bytes, name, schema, context);
        };
        match decode(bytes)
            .and_then(|request| Ok((request, census()?)))
            .map_err(|error| escape_error(&error))?
        {
            (Request::Census, count) => Ok(Arc::new(MemTable::try_new(
                schema,
                vec![vec![envelop(encode(&count)?)?]],
            )?)),
            (tasks, _) => Ok(Arc::new(tasks)),
        }
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        match table.downcast_ref::<Request>() {
            Some(request) => encode(request).map(|request| bytes.extend([MARK, &request].concat())),
            None => self.ballista.try_encode_table_provider(name, table, bytes),
        }
    }
}

#[derive(Debug, Default)]
pub struct PhysicalCodec {
    pub ballista: BallistaPhysicalExtensionCodec,
    pub resources: Option<Resources>,
}

impl PhysicalExtensionCodec for PhysicalCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match (bytes, inputs) {
            (MARK, [work]) => Ok(Arc::new(WorkExec::new(
                Arc::clone(work),
                self.resources.clone(),
            ))),
            _ => self.ballista.try_decode(bytes, inputs, context, converter),
        }
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if !node.is::<WorkExec>() {
            return self.ballista.try_encode(node, bytes, converter);
        }
        bytes.extend(MARK);
        Ok(())
    }
}
