//! Writes on both sides of a partition. Those in us are the later ones, by its clock.

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shoal_e2e::eventually;

use super::{EU, US, World};

#[test]
fn concurrent_writes_are_resolved_by_the_chosen_rule_and_counted() -> Result<()> {
    let mut world = World::pair(json!({"regions": {"conflicts": "merge"}}))?;
    for (round, (rule, expected)) in [
        ("lastWriteWins", "us; a=0,b=us,d=us; a,b,us; 11; nil; eu"),
        ("merge", "us; b=us,c=eu,d=us; b,eu,us; 11; nil; eu"),
        ("invalidate", "nil; ; ; nil; nil; eu"),
    ]
    .into_iter()
    .enumerate()
    {
        world.apply(json!({"regions": {"conflicts": rule}}))?;
        let in_db = |commands: &str| format!("SELECT {round}; {commands}");
        world.run(US, &in_db("HSET hash a 0 b 0; SADD set a b; MSET count 10 gone 0 calm 0"))?;
        world.await_in(EU, &in_db("EXISTS hash set count gone calm"), "OK; 5")?;
        let counted = || {
            Ok::<_, anyhow::Error>(world.figure(EU, US, "conflicts")? + world.figure(US, EU, "conflicts")?)
        };
        let before = counted()?;

        world.wan.isolate(US);
        world.run(EU, &in_db("SET text eu; HDEL hash a; HSET hash b eu c eu; SREM set a; SADD set eu"))?;
        world.run(EU, &in_db("INCRBY count 5; SET gone eu; SET calm eu"))?;
        // The hybrid clock of eu has followed that of us, which must first move on.
        let time = world.run(US, "TIME")?;
        let second = time.split(',').next().unwrap_or_default();
        eventually(|| {
            world.run(US, "TIME").and_then(|now| (!now.starts_with(second)).then_some(()).context("no tick"))
        })?;
        world.run(US, &in_db("SET text us; HSET hash b us d us; SADD set us; INCR count; DEL gone"))?;
        world.wan.heal();
        let all = in_db("GET text; HGETALL hash; SMEMBERS set; GET count; GET gone; GET calm");
        world.await_everywhere(&all, &format!("OK; {expected}"))?;
        ensure!(counted()? >= before + 5, "five keys had a conflict under {rule}");
    }
    let log = |at: usize| world.regions[at].node_log(0);
    ensure!(
        (log(EU)? + &log(US)?)
            .lines()
            .any(|line| line.contains("conflict between regions") && line.contains("text"))
    );
    Ok(())
}
