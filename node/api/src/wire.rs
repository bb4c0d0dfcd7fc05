//! The checks that turn plain protobuf fields into the map's types.

use std::time::Duration;

use shoal_map::{Epoch, NodeId, NodeSet};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("not a valid message: {0}")]
    Protobuf(#[from] prost::DecodeError),
    #[error("the stored map has format {0}, which this version cannot read")]
    Format(u8),
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{field} {value} is out of range")]
    OutOfRange { field: &'static str, value: String },
    #[error("{field} {name:?} is not known to this version")]
    UnknownName { field: &'static str, name: String },
    #[error("{field} {value} is listed twice or out of order")]
    Repeated { field: &'static str, value: String },
    #[error("the columns of {0} differ in length")]
    Ragged(&'static str),
    #[error("the assignments cover {0} vnodes instead of {all}", all = shoal_map::VNODES)]
    Coverage(u64),
    #[error("the assignment of vnode {vnode} {problem}")]
    Assignment { vnode: usize, problem: &'static str },
}

impl From<DecodeError> for tonic::Status {
    fn from(error: DecodeError) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

pub(crate) fn out_of_range(field: &'static str, value: impl ToString) -> DecodeError {
    DecodeError::OutOfRange { field, value: value.to_string() }
}

pub(crate) fn narrow<T: TryFrom<u32>>(field: &'static str, value: u32) -> Result<T, DecodeError> {
    T::try_from(value).map_err(|_| out_of_range(field, value))
}

pub(crate) fn share(field: &'static str, value: f64) -> Result<f64, DecodeError> {
    if (0.0..=1.0).contains(&value) { Ok(value) } else { Err(out_of_range(field, value)) }
}

/// The variant that a spec spells as `name`.
pub(crate) fn named<T>(
    field: &'static str,
    name: String,
    find: fn(&str) -> Option<T>,
) -> Result<T, DecodeError> {
    find(&name).ok_or(DecodeError::UnknownName { field, name })
}

/// As [`named`], for a field that may be left empty.
pub(crate) fn named_or_default<T: Default>(
    field: &'static str,
    name: String,
    find: fn(&str) -> Option<T>,
) -> Result<T, DecodeError> {
    if name.is_empty() { Ok(T::default()) } else { named(field, name, find) }
}

/// Leaves room above, so that counting on from a decoded epoch cannot overflow.
pub(crate) fn epoch(value: u64) -> Result<Epoch, DecodeError> {
    if value <= u64::MAX / 2 { Ok(Epoch(value)) } else { Err(out_of_range("epoch", value)) }
}

pub(crate) fn node_id(value: u32) -> Result<NodeId, DecodeError> {
    if (value as usize) < NodeId::LIMIT { Ok(NodeId(value as u8)) } else { Err(out_of_range("node", value)) }
}

pub(crate) fn mask(nodes: NodeSet) -> Vec<u8> {
    let bits = u128::BITS - nodes.0.leading_zeros();
    nodes.0.to_le_bytes()[..bits.div_ceil(8) as usize].to_vec()
}

pub(crate) fn node_set(mask: &[u8]) -> Result<NodeSet, DecodeError> {
    let mut bytes = [0; size_of::<u128>()];
    let used = bytes.get_mut(..mask.len()).ok_or_else(|| out_of_range("node set length", mask.len()))?;
    used.copy_from_slice(mask);
    Ok(NodeSet(u128::from_le_bytes(bytes)))
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
