//! Between the cache's strings and the types of columns.

use std::error::Error;

use bytes::BytesMut;
use tokio_postgres::Row;
use tokio_postgres::types::{Format, FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};

use crate::Failure;
use crate::FailureKind::Failed;

type Problem = Box<dyn Error + Send + Sync>;

/// Bytes as they are for a `bytea`. For any other type they are its text, which the server parses.
#[derive(Debug)]
pub struct Parameter<'a>(pub &'a [u8]);

impl ToSql for Parameter<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Problem> {
        out.extend_from_slice(self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, kind: &Type) -> Format {
        match kind.kind() {
            Kind::Domain(base) => self.encode_format(base),
            _ if *kind == Type::BYTEA => Format::Binary,
            _ => Format::Text,
        }
    }

    to_sql_checked!();
}

struct Value(Vec<u8>);

impl FromSql<'_> for Value {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, Problem> {
        let decimal = |number: i64| number.to_string().into_bytes();
        Ok(Self(match kind.name() {
            "int2" => decimal(i16::from_sql(kind, raw)?.into()),
            "int4" => decimal(i32::from_sql(kind, raw)?.into()),
            "int8" => decimal(i64::from_sql(kind, raw)?),
            // A version byte, then the text.
            "jsonb" => raw.get(1..).unwrap_or_default().to_vec(),
            _ => raw.to_vec(),
        }))
    }

    fn accepts(kind: &Type) -> bool {
        let others = [Type::BYTEA, Type::JSON, Type::JSONB, Type::INT2, Type::INT4, Type::INT8];
        <&str as FromSql>::accepts(kind) || others.contains(kind)
    }
}

/// `None` for NULL.
pub fn value_of(row: &Row) -> Result<Option<Vec<u8>>, Failure> {
    let [column] = row.columns() else {
        return Err(Failed.because("the read statement must return one column: to_json() can join several"));
    };
    let value: Option<Value> = row.try_get(0).map_err(|_| {
        Failed.because(format!("the read statement returns a {}: cast it with ::text", column.type_()))
    })?;
    Ok(value.map(|value| value.0))
}
