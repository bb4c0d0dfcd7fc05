//! What keyspaces and warming cost the keys that have no source.

use crate::client::Shape;
use crate::cluster::Shoal;
use crate::load::{KEYS, Workload};
use crate::report::{Outcome, Table, count, ratio};
use crate::rig::Rig;
use crate::server::load_keys;

pub fn measure(rig: &Rig) -> anyhow::Result<Outcome> {
    // No key has the prefix, so the source is never called.
    let beside = |prefix| {
        format!(
            "keyspaces: [{{prefix: '{prefix}', source: {{http: {{url: 'http://127.0.0.1:1/{{key}}'}}}}}}], warming: {{}}"
        )
    };
    let inside = "keyspaces: [{prefix: 'key:', maxEntrySize: 1Ki}]".to_owned();
    let [none, other, same, inside] =
        [String::new(), beside("user:"), beside("kind:"), inside].map(|settings| {
            let cluster = Shoal::start_with(rig, 1, &settings)?;
            let target = cluster.target(rig.scaled(KEYS))?;
            load_keys(target.port, target.keys, Shape::USUAL, &[])?;
            anyhow::Ok((target, cluster))
        });
    let clusters = [none?, other?, same?, inside?];
    let mut table = Table::new([
        "operations per CPU second",
        "no keyspaces",
        "beside `user:`",
        "beside `kind:`",
        "in a keyspace without a source",
    ]);
    for workload in Workload::PIPELINED {
        let requests = rig.scaled(workload.requests());
        let [none, other, same, inside] = rig
            .medians(clusters.each_ref(), |(target, _)| target.measure(workload, requests))?
            .map(|it| it[0]);
        table.row([
            workload.to_string(),
            count(none),
            ratio(other / none),
            ratio(same / none),
            ratio(inside / none),
        ]);
    }
    Ok(table.finish(None))
}
