//! The usual setting of a scenario: a cluster that holds data, and a client that keeps writing.

use anyhow::Result;
use shoal_e2e::{Dataset, Record, Writer};

use super::Node;

pub struct Load {
    writer: Writer,
}

impl Load {
    /// The client stays on the first node for as long as that lives.
    pub fn start(nodes: &[Node]) -> Result<Self> {
        Dataset::SMALL.write(&mut nodes[0].client()?)?;
        Ok(Self { writer: Writer::start("writer", nodes.iter().map(|node| node.plain()).collect())? })
    }

    pub fn advance(&self) -> Result<()> {
        self.writer.advance()
    }

    /// Reads everything back through `node`.
    pub fn verify_nothing_lost(self, node: Node) -> Result<Record> {
        let (record, mut client) = (self.writer.finish()?, node.client()?);
        Dataset::SMALL.verify(&mut client)?;
        record.verify_nothing_lost(&mut client)?;
        Ok(record)
    }

    /// Nothing was lost, and the client saw no error either.
    pub fn verify_unnoticed(self, node: Node) -> Result<()> {
        self.verify_nothing_lost(node)?.verify_no_errors()
    }
}
