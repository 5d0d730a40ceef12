//! Reads a store back as a table, in rowid order.
//!
//! Rows lie by cell. If the wanted columns do not fit in memory, the rows are first spilled by
//! ranges of rowids in a temporary file, and then each range is sorted on its own. Rows that are
//! still as they were staged need none of that.

use arrow::datatypes::DataType;

use super::spill::Spill;
use super::{
    Chunk, Fetched, NO_CELL, Piece, RowFilter, Segment, Selection, Store, apply_filter,
    chunk_bytes, read_ahead, read_bytes,
};
use crate::engine::job::{Error, Job, Phase, Result, cut_by_weight};
use crate::engine::vector::{Element, Matrix, element_type, restore};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StoredColumn {
    Attribute(usize),
    Vector,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowKind {
    All,
    WithDistance,
    WithoutDistance,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowOrder {
    ByRowid,
    Any,
}

/// Calls `emit` with chunks that hold `columns`, in their stored types, of the rows of `kind` that pass `filter`.
pub fn scan(
    job: &Job,
    store: &Store,
    columns: &[StoredColumn],
    kind: RowKind,
    order: RowOrder,
    filter: Option<&RowFilter>,
    emit: &(dyn Fn(Chunk) -> Result<()> + Sync),
) -> Result<()> {
    let _held = job
        .memory
        .try_hold(store.footprint(), "the extent lists of this store")?;
    let layout = &store.layout;
    let all_rows = store.rows();
    let mut pieces = store.pieces();
    pieces.retain(|piece| {
        kind == RowKind::All || (kind == RowKind::WithoutDistance) == (piece.extent.cell == NO_CELL)
    });
    if let Some(filter) = filter {
        pieces = apply_filter(job, store, &pieces, filter)?;
    }
    let stored = |column: &StoredColumn| {
        if let StoredColumn::Attribute(at) = column {
            *at
        } else {
            layout.attribute_count()
        }
    };
    let types: Vec<DataType> = columns
        .iter()
        .map(|column| layout.types[stored(column)].clone())
        .collect();
    let attributes = columns
        .iter()
        .filter(|column| **column != StoredColumn::Vector)
        .map(stored)
        .collect();
    let usable = Selection::of_rows(columns.contains(&StoredColumn::Vector), attributes);
    let unusable = Selection::of_rows(false, columns.iter().map(stored).collect());
    let selection = |piece: &Piece| {
        if piece.extent.cell == NO_CELL {
            &unusable
        } else {
            &usable
        }
    };

    let restored_bytes = if usable.vectors {
        layout.space.dimensions
            * element_type(&layout.types[layout.attribute_count()])
                .and_then(DataType::primitive_width)
                .unwrap_or(8)
    } else {
        0
    };
    let size = |piece: &Piece| {
        piece.bytes(&Selection {
            vectors: false,
            ..selection(piece).clone()
        }) + piece.len() * (SORT_BYTES_PER_ROW + restored_bytes)
    };
    let mut requests: Vec<&[Piece]> = Vec::new();
    for alike in pieces.chunk_by(|a, b| (a.extent.cell == NO_CELL) == (b.extent.cell == NO_CELL)) {
        requests.extend(
            cut_by_weight(
                alike
                    .iter()
                    .map(|piece| size(piece).max(piece.bytes(selection(piece))) + 4096),
                read_bytes(job),
            )
            .into_iter()
            .map(|some| &alike[some]),
        );
    }
    let total: usize = pieces.iter().map(size).sum();
    let rows: usize = pieces.iter().map(Piece::len).sum();
    let room = job.memory.available() / 2;
    job.begin(Phase::Output, rows as u64 * 2);

    let emit = |chunk: Chunk| {
        job.stats.done.add(chunk.len() as u64);
        emit(chunk)
    };
    let request = |at: usize| {
        requests[at]
            .iter()
            .map(|piece| (piece, selection(piece)))
            .collect()
    };
    let decode = |at: usize, mut fetched: Fetched| {
        let pieces = requests[at];
        let wanted = selection(&requests[at][0]);
        let element = Element::common_to(pieces.iter().map(|piece| piece.extent.element));
        let Chunk {
            rowids,
            vectors,
            columns: mut read,
        } = fetched.chunk(pieces, wanted, &layout.types, element)?;
        if rowids.iter().any(|&rowid| rowid as u64 >= all_rows) {
            return Err(Error::damaged(
                pieces[0].file.path(),
                "a rowid is out of range",
            ));
        }
        if let Some(at) = columns
            .iter()
            .position(|column| *column == StoredColumn::Vector)
            .filter(|_| wanted.vectors)
        {
            read.insert(at, restore(&vectors, &types[at])?);
        }
        job.stats.done.add(rowids.len() as u64);
        Ok(Chunk {
            rowids,
            vectors: Matrix::empty(),
            columns: read,
        })
    };
    if order == RowOrder::ByRowid
        && !store.is_sorted
        && pieces.iter().all(|piece| piece.extent.cell != NO_CELL)
    {
        return read_ahead(job, requests.len(), request, |fetched| {
            for next in fetched {
                job.check()
                    .and(next)
                    .and_then(|(at, fetched)| emit(decode(at, fetched)?))?;
            }
            Ok(())
        });
    }
    // The spill's keys are ranges of this many rowids.
    let spill = Spill::default();
    let span = all_rows.div_ceil(total.div_ceil(room / 2 + 1).max(1) as u64);
    let write_spill = |chunks: &[Chunk]| {
        in_order(job, chunks, span, &|chunk| {
            let listed = spill.write(job, (chunk.rowids[0] as u64 / span) as u32, &chunk)?;
            job.memory
                .require(4 * listed, "putting this many rows in order")
        })
    };
    let _rows = job.memory.hold(if order == RowOrder::Any {
        0
    } else {
        total.min(room)
    });
    let gathered = read_ahead(job, requests.len(), request, |fetched| {
        job.drain(
            fetched,
            Vec::new,
            |chunks: &mut Vec<Chunk>, (at, fetched)| {
                let chunk = decode(at, fetched)?;
                if order == RowOrder::Any {
                    return emit(chunk);
                }
                chunks.push(chunk);
                if total > room
                    && chunks.iter().map(sort_bytes).sum::<usize>() >= room / job.threads()
                {
                    write_spill(&std::mem::take(chunks))?;
                }
                Ok(())
            },
        )
    })?;
    if total <= room {
        return in_order(job, &gathered.concat(), u64::MAX, &emit);
    }
    gathered
        .into_iter()
        .try_for_each(|chunks| write_spill(&chunks))?;

    let spilled = spill.finish()?;
    let pieces: Vec<Piece> = spilled.iter().flat_map(Segment::pieces).collect();
    let all = Selection::of_rows(false, (0..columns.len()).collect());
    let request = |at: usize| vec![(&pieces[at], &all)];
    read_ahead(job, pieces.len(), request, |fetched| {
        pieces
            .chunk_by(|a, b| a.extent.cell == b.extent.cell)
            .try_for_each(|range| {
                let chunks = (&mut *fetched).take(range.len()).map(|next| {
                    next.and_then(|(at, mut fetched)| {
                        fetched.chunk(&pieces[at..=at], &all, &types, Element::U8)
                    })
                });
                in_order(job, &chunks.collect::<Result<Vec<_>>>()?, u64::MAX, &emit)
            })
    })
}

const SORT_BYTES_PER_ROW: usize = 16;

fn sort_bytes(chunk: &Chunk) -> usize {
    chunk.bytes() + SORT_BYTES_PER_ROW * chunk.len()
}

/// Emits the rows of `chunks` in rowid order, in small chunks that cross no multiple of `span`.
fn in_order(
    job: &Job,
    chunks: &[Chunk],
    span: u64,
    emit: &dyn Fn(Chunk) -> Result<()>,
) -> Result<()> {
    let places = chunks.iter().zip(0_u32..).flat_map(|(chunk, number)| {
        chunk
            .rowids
            .iter()
            .zip(0_u32..)
            .map(move |(&rowid, row)| (rowid, number, row))
    });
    let mut places: Vec<(i64, u32, u32)> = places.collect();
    places.sort_unstable_by_key(|place| place.0);
    let row_bytes: Vec<usize> = chunks
        .iter()
        .map(|chunk| chunk.bytes() / chunk.len().max(1))
        .collect();
    let mut rest = &places[..];
    while let Some(&(first, ..)) = rest.first() {
        let range;
        (range, rest) = rest
            .split_at(rest.partition_point(|place| place.0 as u64 / span == first as u64 / span));
        for some in cut_by_weight(
            range.iter().map(|place| row_bytes[place.1 as usize]),
            chunk_bytes(job),
        ) {
            job.check()?;
            let picked: Vec<(usize, usize)> = range[some]
                .iter()
                .map(|&(_, chunk, row)| (chunk as usize, row as usize))
                .collect();
            emit(Chunk::gather(chunks, &picked)?)?;
        }
    }
    Ok(())
}
