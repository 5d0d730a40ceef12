//! The columns of a table whose files differ a little. Each takes the narrowest type that holds the values of all.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};

use super::format::{DataFile, FileError, ReadError};
use crate::engine::columns::element_field;

/// Gathers the columns of one file after another. They are matched by name, and are NULL where a file lacks them.
#[derive(Default)]
pub struct Shards {
    /// Each with the types that it has had, and the first file that had each.
    columns: Vec<(Field, Vec<(DataType, PathBuf)>)>,
    places: HashMap<String, usize>,
    first: Option<Schema>,
    /// Whether any file has other columns or types than the first.
    pub differ: bool,
}

impl Shards {
    /// The columns of all `files`, given those of each.
    pub(super) fn schema_of(
        files: &[DataFile],
        read: impl Fn(&DataFile) -> Result<Schema, ReadError>,
    ) -> Result<Schema, FileError> {
        let mut shards = Self::default();
        for file in files {
            shards.add(
                &file.path,
                &read(file).map_err(|error| FileError::new(&file.path, error))?,
            )?;
        }
        Ok(shards.finish())
    }

    /// No two columns of `schema` have one name.
    pub fn add(&mut self, path: &Path, schema: &Schema) -> Result<(), FileError> {
        let is_first = self.first.is_none();
        if self.first.get_or_insert_with(|| schema.clone()).fields() == schema.fields() && !is_first
        {
            return Ok(());
        }
        self.differ = !is_first;
        let names: HashSet<&String> = schema.fields().iter().map(|field| field.name()).collect();
        let lacking = self
            .columns
            .iter_mut()
            .filter(|(field, _)| !names.contains(field.name()));
        lacking.for_each(|(field, _)| field.set_nullable(true));
        for own in schema.fields() {
            let at = *self.places.entry(own.name().clone()).or_insert_with(|| {
                self.columns.push((
                    own.as_ref()
                        .clone()
                        .with_nullable(own.is_nullable() || !is_first),
                    Vec::new(),
                ));
                self.columns.len() - 1
            });
            let (field, seen) = &mut self.columns[at];
            let clash = seen
                .iter()
                .find(|(earlier, _)| wider(earlier, own.data_type(), false).is_none());
            *field = wider_field(field, own, false)
                .filter(|_| clash.is_none())
                .ok_or_else(|| {
                    let name = own.name();
                    let ours = own.data_type();
                    let (theirs, other) = clash.unwrap_or(&seen[0]);
                    FileError::new(
                        path,
                        format!(
                            "its column \"{name}\" is {ours}, but that of '{}' is {theirs}",
                            other.display()
                        ),
                    )
                })?;
            if !seen.iter().any(|(earlier, _)| earlier == own.data_type()) {
                seen.push((own.data_type().clone(), path.to_owned()));
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Schema {
        let fields: Fields = self.columns.into_iter().map(|(field, _)| field).collect();
        Schema::new_with_metadata(
            fields,
            self.first
                .filter(|_| !self.differ)
                .map(|first| first.metadata)
                .unwrap_or_default(),
        )
    }
}

/// Gives the second column of a name the suffix `_1`, and so on.
pub fn unique_names(schema: &Schema) -> Schema {
    let mut taken: HashSet<String> = schema
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    let mut seen = HashSet::new();
    let mut rename = |field: &FieldRef| {
        let free = (1..).map(|number| format!("{}_{number}", field.name()));
        match seen.insert(field.name().clone()) {
            true => Arc::clone(field),
            false => Arc::new(
                field.as_ref().clone().with_name(
                    free.into_iter()
                        .find(|name| taken.insert(name.clone()))
                        .unwrap_or_default(),
                ),
            ),
        }
    };
    Schema::new_with_metadata(
        schema.fields().iter().map(&mut rename).collect::<Fields>(),
        schema.metadata().clone(),
    )
}

fn wider_field(ours: &Field, theirs: &Field, is_element: bool) -> Option<Field> {
    let data_type = wider(ours.data_type(), theirs.data_type(), is_element)?;
    // An extension type describes the layout that it came with.
    let metadata = if ours.data_type() == theirs.data_type() {
        ours.metadata().clone()
    } else {
        HashMap::new()
    };
    let is_nullable = [ours, theirs]
        .iter()
        .any(|field| field.is_nullable() || field.data_type().is_null());
    Some(
        ours.clone()
            .with_data_type(data_type)
            .with_nullable(is_nullable)
            .with_metadata(metadata),
    )
}

/// The type that holds the values of both. Only the elements of lists may be rounded, from long integers to floats.
fn wider(a: &DataType, b: &DataType, is_element: bool) -> Option<DataType> {
    use DataType::*;
    let width = |number: &DataType| number.primitive_width().unwrap_or(0);
    let is_binary = |data_type: &DataType| matches!(data_type, Binary | LargeBinary | BinaryView);
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => {
            wider(values, other, is_element)?
        }
        _ if a.is_integer() && b.is_integer() => wider_integer(a, b),
        _ if a.is_floating() && b.is_floating() => if width(a) > width(b) { a } else { b }.clone(),
        (whole, float) | (float, whole) if whole.is_integer() && float.is_floating() => {
            match width(whole) {
                own if own < width(float) => float.clone(),
                own => (own < 8 || is_element).then_some(Float64)?,
            }
        }
        _ if a.is_string() && b.is_string() => {
            if [a, b].contains(&&LargeUtf8) {
                LargeUtf8
            } else {
                Utf8
            }
        }
        _ if is_binary(a) && is_binary(b) => {
            if [a, b].contains(&&LargeBinary) {
                LargeBinary
            } else {
                Binary
            }
        }
        (Timestamp(our_unit, ours), Timestamp(their_unit, theirs))
            if ours.is_some() == theirs.is_some() =>
        {
            Timestamp(*our_unit.max(their_unit), ours.clone())
        }
        (&Decimal128(our_digits, ours), &Decimal128(their_digits, theirs)) => {
            let whole = (i16::from(our_digits) - i16::from(ours))
                .max(i16::from(their_digits) - i16::from(theirs));
            let digits = u8::try_from(whole + i16::from(ours.max(theirs)))
                .ok()
                .filter(|&digits| digits <= 38)?;
            Decimal128(digits, ours.max(theirs))
        }
        (Struct(ours), Struct(theirs)) => Struct(wider_struct(ours, theirs)?),
        (Map(..), Map(..)) if a.equals_datatype(b) => a.clone(),
        _ => {
            let element = Arc::new(wider_field(element_field(a)?, element_field(b)?, true)?);
            match (a, b) {
                (FixedSizeList(_, ours), FixedSizeList(_, theirs)) => {
                    (ours == theirs).then_some(FixedSizeList(element, *ours))?
                }
                (LargeList(_) | LargeListView(_), _) | (_, LargeList(_) | LargeListView(_)) => {
                    LargeList(element)
                }
                _ => List(element),
            }
        }
    })
}

fn wider_integer(a: &DataType, b: &DataType) -> DataType {
    let is_mixed = a.is_signed_integer() != b.is_signed_integer();
    let width = |own: &DataType| {
        own.primitive_width().unwrap_or(0) << u8::from(is_mixed && own.is_unsigned_integer())
    };
    match width(a).max(width(b)) {
        _ if !is_mixed => if width(a) > width(b) { a } else { b }.clone(),
        2 => DataType::Int16,
        4 => DataType::Int32,
        8 => DataType::Int64,
        _ => DataType::Decimal128(20, 0),
    }
}

fn wider_struct(ours: &Fields, theirs: &Fields) -> Option<Fields> {
    let merged = |field: &FieldRef, others: &Fields| match others.find(field.name()) {
        Some((_, other)) => wider_field(field, other, false),
        None => Some(field.as_ref().clone().with_nullable(true)),
    };
    let only_theirs = theirs
        .iter()
        .filter(|field| ours.find(field.name()).is_none());
    ours.iter()
        .map(|field| merged(field, theirs))
        .chain(only_theirs.map(|field| merged(field, ours)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::DataType::*;
    use super::*;

    #[test]
    fn the_wider_type_holds_both_and_a_lossy_one_is_refused() {
        let fixed = |element, len| DataType::new_fixed_size_list(element, len, true);
        for (a, b, expected) in [
            (Int32, Int64, Some(Int64)),
            (UInt8, Int8, Some(Int16)),
            (UInt64, Int8, Some(Decimal128(20, 0))),
            (Int32, Float32, Some(Float64)),
            (Int64, Float64, None),
            (Int64, Utf8, None),
            (Utf8View, LargeUtf8, Some(LargeUtf8)),
            (Decimal128(5, 0), Decimal128(4, 3), Some(Decimal128(8, 3))),
            (fixed(Int64, 3), fixed(Float32, 3), Some(fixed(Float64, 3))),
            (fixed(Float32, 3), fixed(Float32, 4), None),
            (
                fixed(Float64, 3),
                DataType::new_list(Float16, true),
                Some(DataType::new_list(Float64, true)),
            ),
        ] {
            assert_eq!(
                [wider(&a, &b, false), wider(&b, &a, false)],
                [expected.clone(), expected],
                "{a}, {b}"
            );
        }
    }
}
