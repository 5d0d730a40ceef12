//! Finds a matrix in a `.safetensors` file.

use safetensors::{Dtype, SafeTensors};

use super::arrays::{Described, choose};
use super::matrix::{BFLOAT16, RawMatrix};
use crate::formats::format::ReadError;

fn code(dtype: Dtype) -> Option<&'static str> {
    use Dtype::{BF16, F16, F32, F64, I8, I16, I32, I64, U8, U16, U32, U64};
    let floats = [(BF16, BFLOAT16), (F16, "f2"), (F32, "f4"), (F64, "f8")];
    let signed = [(I8, "i1"), (I16, "i2"), (I32, "i4"), (I64, "i8")];
    let unsigned = [(U8, "u1"), (U16, "u2"), (U32, "u4"), (U64, "u8")];
    [floats, signed, unsigned]
        .into_iter()
        .flatten()
        .find(|(known, _)| *known == dtype)
        .map(|(_, code)| code)
}

/// `bytes` are the whole file. The library checks the header against their length.
pub fn locate(bytes: &[u8], wanted: Option<&str>) -> Result<RawMatrix, ReadError> {
    let (header, metadata) = SafeTensors::read_metadata(bytes)
        .map_err(|error| format!("it is cut short, or is not a safetensors file: {error}"))?;
    let mut tensors = Vec::from_iter(metadata.tensors());
    tensors.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    let arrays: Vec<Described> = tensors
        .iter()
        .map(|(name, tensor)| {
            (
                name.clone(),
                code(tensor.dtype).map(|_| tensor.shape.clone()),
            )
        })
        .collect();
    let tensor = tensors[choose(&arrays, wanted)?].1;
    let start = size_of::<u64>() + header + tensor.data_offsets.0;
    RawMatrix::new(
        code(tensor.dtype).unwrap_or(&format!("{:?}", tensor.dtype)),
        &tensor.shape,
        start,
    )
}
