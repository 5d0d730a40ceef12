//! Chooses one array of a file that has several.

use super::matrix::as_matrix;
use crate::engine::columns::listed;
use crate::formats::format::ReadError;

/// An array's name, and its shape if it holds numbers.
pub type Described = (String, Option<Vec<usize>>);

/// The place of the array that is `wanted`, or else of the only matrix, or else of the only array.
pub fn choose(arrays: &[Described], wanted: Option<&str>) -> Result<usize, ReadError> {
    let names = |places: &[usize]| listed(places.iter().map(|&at| format!("'{}'", arrays[at].0)));
    let all = Vec::from_iter(0..arrays.len());
    if let Some(wanted) = wanted {
        let found = arrays.iter().position(|(name, _)| name == wanted);
        return Ok(found.ok_or_else(|| {
            format!("it has no array '{wanted}'. Its arrays are {}", names(&all))
        })?);
    }
    let is_matrix = |&at: &usize| {
        arrays[at]
            .1
            .as_ref()
            .is_some_and(|shape| shape.len() > 1 && as_matrix(shape).is_some())
    };
    match (
        &all.iter().copied().filter(is_matrix).collect::<Vec<_>>()[..],
        &all[..],
    ) {
        (&[only], _) | ([], &[only]) => Ok(only),
        ([], []) => Err("it holds no array".into()),
        ([], _) => {
            Err(format!("none of its arrays is a matrix of numbers: {}", names(&all)).into())
        }
        (several, _) => Err(format!(
            "it has several matrices: {}. Choose one with read_vectors(path, array => {})",
            names(several),
            names(&several[..1])
        )
        .into()),
    }
}
