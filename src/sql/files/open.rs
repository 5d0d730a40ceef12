//! Chooses who reads a table's files: our readers, or DataFusion's.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::{
    ParquetFormat, transform_binary_to_string, transform_schema_to_view,
};
use datafusion::datasource::listing::ListingTable;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::object_store::ObjectMeta;
use futures::{StreamExt, TryStreamExt, stream};

use super::built_in::{BuiltInTable, object_of};
use super::table::{FileTable, Reading};
use crate::formats::{
    Extension, FileError, Format, Shards, format_named, parquet_columns, unique_names,
};
use crate::sql::blocking::unblock;
use crate::sql::error::unreadable;
use crate::sql::listing::Listing;
use crate::sql::warnings::Warnings;

/// DataFusion scans Parquet, and what is on an object store or in a format that we lack.
pub async fn open_files(state: &SessionState, listing: Listing) -> Result<Arc<dyn TableProvider>> {
    let own = format_named(&listing.format);
    let factory = state.get_file_format_factory(&listing.format);
    let is_parquet = listing.format == "parquet";
    let factory = match (own, factory) {
        (Some(own), _) if own.is_raw() || own.rank() > 0 || (listing.is_local() && !is_parquet) => {
            return Ok(Arc::new(
                FileTable::open(own, listing.data_files()?, Warnings::of(state.config())).await?,
            ));
        }
        (_, Some(factory)) => factory,
        (_, None) => return plan_err!("this session has no reader of {} files", listing.format),
    };
    let mut compressions = listing.files.iter().map(|file| {
        Extension::of(file.name())
            .compression
            .filter(|_| !is_parquet)
    });
    let compression = compressions.next().flatten();
    if compressions.any(|other| other != compression) {
        return plan_err!(
            "the files of '{}' are compressed in different ways, which only local files may be",
            listing.path
        );
    }
    let options = compression.map(|compression| {
        (
            "format.compression".to_owned(),
            compression.name().to_owned(),
        )
    });
    let format = factory.create(state, &options.into_iter().collect())?;
    let listing = Arc::new(listing);
    match paged_parquet(format.as_ref()).filter(|_| listing.is_local()) {
        Some(paged) => unblock(move || open_local_parquet(listing, format, paged)).await,
        None => {
            let (schema, differ) = built_in_schema(state, &listing, format.as_ref()).await?;
            Ok(Arc::new(BuiltInTable::new(listing, format, schema, differ)))
        }
    }
}

fn open_local_parquet(
    listing: Arc<Listing>,
    format: Arc<dyn FileFormat>,
    paged: &'static dyn Format,
) -> Result<Arc<dyn TableProvider>> {
    let mut shards = Shards::default();
    let mut needs_own_reader = false;
    for file in &listing.files {
        let columns = parquet_columns(&file.path()).map_err(unreadable)?;
        let unique = unique_names(&columns);
        // DataFusion finds columns by name, and files by their paths in an object store.
        needs_own_reader |= unique != columns || object_of(file).is_err();
        shards.add(&file.path(), &unique).map_err(unreadable)?;
    }
    let differ = shards.differ;
    let mut schema = shards.finish();
    if let Some(options) = format.downcast_ref::<ParquetFormat>() {
        if options.skip_metadata() {
            let bare = schema
                .fields()
                .iter()
                .map(|field| field.as_ref().clone().with_metadata(Default::default()));
            schema = Schema::new(bare.collect::<Vec<_>>());
        }
        schema = if options.binary_as_string() {
            transform_binary_to_string(&schema)
        } else {
            schema
        };
        schema = if options.force_view_types() {
            transform_schema_to_view(&schema)
        } else {
            schema
        };
    }
    Ok(match needs_own_reader {
        true => Arc::new(FileTable::new(paged, &schema, listing.data_files()?)),
        false => Arc::new(BuiltInTable::new(listing, format, Arc::new(schema), differ)),
    })
}

/// The files' columns, and whether the files differ in them.
async fn built_in_schema(
    state: &SessionState,
    listing: &Listing,
    format: &dyn FileFormat,
) -> Result<(SchemaRef, bool)> {
    let store = &state.runtime_env().object_store(&listing.url)?;
    let objects = listing
        .files
        .iter()
        .map(object_of)
        .collect::<Result<Vec<_>>>()?;
    if !format.is::<ParquetFormat>() {
        let schema = format.infer_schema(state, store, &objects).await;
        return Ok((
            schema.map_err(|error| {
                plan_datafusion_err!(
                    "cannot read '{}': {}",
                    listing.path,
                    error.strip_backtrace()
                )
            })?,
            false,
        ));
    }
    let read = |object: ObjectMeta| async move {
        let named = |error: datafusion::error::DataFusionError| {
            FileError::new(object.location.as_ref().as_ref(), error.strip_backtrace())
        };
        format
            .infer_schema(state, store, std::slice::from_ref(&object))
            .await
            .map_err(named)
            .map_err(unreadable)
    };
    let at_once = state
        .config_options()
        .execution
        .meta_fetch_concurrency
        .get();
    let schemas: Vec<SchemaRef> = stream::iter(objects)
        .map(read)
        .buffered(at_once)
        .try_collect()
        .await?;
    let mut shards = Shards::default();
    listing
        .files
        .iter()
        .zip(schemas)
        .try_for_each(|(file, schema)| shards.add(&file.path(), &schema))
        .map_err(unreadable)?;
    let differ = shards.differ;
    Ok((Arc::new(shards.finish()), differ))
}

/// Our reader for `format`, if that is Parquet without an option that only DataFusion's reader knows.
fn paged_parquet(format: &dyn FileFormat) -> Option<&'static dyn Format> {
    let options = format.downcast_ref::<ParquetFormat>()?.options();
    let is_encrypted =
        options.crypto.file_decryption.is_some() || options.crypto.factory_id.is_some();
    format_named("parquet").filter(|_| !is_encrypted && options.global.coerce_int96.is_none())
}

/// `table` as our readers read it, if they can.
pub fn with_own_reader(
    table: Arc<dyn TableProvider>,
    reading: Reading,
) -> Option<Arc<dyn TableProvider>> {
    let table = table as Arc<dyn Any + Send + Sync>;
    let mut own = if let Some(own) = table.downcast_ref::<FileTable>() {
        own.clone()
    } else if let Ok(table) = Arc::clone(&table).downcast::<BuiltInTable>() {
        FileTable::over(paged_parquet(table.format.as_ref())?, table)
    } else {
        let table = table.downcast::<ListingTable>().ok()?;
        FileTable::over(paged_parquet(table.options().format.as_ref())?, table)
    };
    own.reading = Some(reading);
    Some(Arc::new(own))
}
