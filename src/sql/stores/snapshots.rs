//! Gives a statement one snapshot of a store, however often it names the store.

use std::sync::{Arc, Weak};

use datafusion::catalog::Session;
use datafusion::error::Result;
use parking_lot::Mutex;

use crate::engine::{Location, Snapshot};
use crate::sql::blocking::unblock;
use crate::sql::error::to_datafusion;

/// The snapshots that plans hold, each under its session, the start of its statement and its location.
static IN_USE: Mutex<Vec<(String, Weak<Snapshot>)>> = Mutex::new(Vec::new());

pub async fn open_snapshot(location: Location) -> Result<Arc<Snapshot>> {
    unblock(move || {
        Snapshot::open(&location)
            .map(Arc::new)
            .map_err(|error| to_datafusion("store", error))
    })
    .await
}

pub async fn statement_snapshot(
    session: &dyn Session,
    location: &Location,
) -> Result<Arc<Snapshot>> {
    let Some(started) = session.execution_props().query_execution_start_time else {
        return open_snapshot(location.clone()).await;
    };
    let key = format!("{} {started:?} {location}", session.session_id());
    // One that a write has released is out of date.
    let find = |known: &[(String, Weak<Snapshot>)]| {
        known
            .iter()
            .filter(|(other, _)| *other == key)
            .find_map(|(_, it)| it.upgrade().filter(|it| !it.is_released()))
    };
    if let Some(known) = find(&IN_USE.lock()) {
        return Ok(known);
    }
    let opened = open_snapshot(location.clone()).await?;
    // The parts of a plan are planned side by side.
    let known = &mut *IN_USE.lock();
    known.retain(|(_, snapshot)| snapshot.strong_count() > 0);
    Ok(find(known).unwrap_or_else(|| {
        known.push((key.clone(), Arc::downgrade(&opened)));
        opened
    }))
}
