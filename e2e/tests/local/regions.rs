//! Clusters that are regions of one cache, with a slow and unreliable network between them.

mod conflicts;
mod faults;
mod repair;
mod sharing;
mod wan;

use anyhow::{Result, bail, ensure};
use serde_json::{Map, Value, json};
use shoal_e2e::{Client, Reply, eventually};

use self::wan::Wan;
use crate::support::{Dev, Ports, merge, secret};

const NAMES: [&str; 3] = ["eu", "us", "asia"];
const EU: usize = 0;
const US: usize = 1;
/// How far each region's clock is ahead, in seconds.
const SKEW: [u32; 3] = [0, 3600, 90];

struct World {
    regions: Vec<Dev>,
    wan: Wan,
    /// Further keys of each region's Secret.
    secrets: Map<String, Value>,
}

impl World {
    /// The regions know nothing of each other yet.
    fn apart(specs: &[Value]) -> Result<Self> {
        let spawn = |(spec, skew): (&Value, u32)| {
            Dev::spawn(spec.clone(), Ports::claim()?, |command| {
                command.env("SHOAL_FAULT_CLOCK_AHEAD", skew.to_string());
            })
        };
        let regions: Vec<Dev> = specs.iter().zip(SKEW).map(spawn).collect::<Result<_>>()?;
        regions.iter().try_for_each(|dev| dev.wait_ready().map(drop))?;
        let wan = Wan::start(&regions.iter().map(|dev| dev.ports.base).collect::<Vec<_>>())?;
        Ok(Self { regions, wan, secrets: Map::new() })
    }

    /// Two regions of one node each. `patch` is for both specs.
    fn pair(patch: Value) -> Result<Self> {
        let mut world = Self::apart(&[json!({"nodes": 1}), json!({"nodes": 1})])?;
        world.link(patch)?;
        Ok(world)
    }

    fn link(&mut self, patch: Value) -> Result<()> {
        for (name, dev) in NAMES.iter().zip(&self.regions) {
            self.secrets.insert((*name).into(), dev.ca()?.into());
        }
        for (at, name) in NAMES.iter().enumerate().take(self.regions.len()) {
            let mut spec = json!({"regions": {"name": name, "peers": self.peers_of(at)}});
            merge(&mut spec, &patch);
            self.regions[at].edit_secret(self.secrets.clone().into())?;
            self.regions[at].edit(spec)?;
        }
        self.await_links()
    }

    fn peers_of(&self, at: usize) -> Vec<Value> {
        let peer = |to: usize| json!({"name": NAMES[to], "address": self.wan.address(at, to), "caFrom": secret(NAMES[to])});
        (0..self.regions.len()).filter(|to| *to != at).map(peer).collect()
    }

    fn await_links(&self) -> Result<()> {
        for (at, dev) in self.regions.iter().enumerate() {
            dev.wait_ready()?;
            for to in (0..self.regions.len()).filter(|to| *to != at) {
                self.await_figure(at, to, "up", |up| up == 1)?;
            }
        }
        Ok(())
    }

    fn apply(&mut self, patch: Value) -> Result<()> {
        self.regions.iter_mut().try_for_each(|dev| dev.edit(patch.clone()))?;
        self.await_links()
    }

    fn client(&self, at: usize) -> Result<Client> {
        eventually(|| self.regions[at].node(0).client())
    }

    /// What the first node of region `at` says about `peer`.
    fn figure(&self, at: usize, peer: usize, name: &str) -> Result<u64> {
        self.regions[at].node(0).figure(&format!("peer_{}", NAMES[peer]), name)
    }

    fn await_figure(&self, at: usize, peer: usize, name: &str, check: impl Fn(u64) -> bool) -> Result<()> {
        eventually(|| {
            let figure = self.figure(at, peer, name)?;
            ensure!(check(figure), "{name} of {} is {figure} in {}", NAMES[peer], NAMES[at]);
            Ok(())
        })
    }

    /// Until each of two regions has begun and ended `count` rounds of repair.
    fn await_repairs(&self, count: u64) -> Result<()> {
        let before = [self.figure(EU, US, "repairs")?, self.figure(US, EU, "repairs")?];
        self.await_figure(EU, US, "repairs", |repairs| repairs > before[EU] + count)?;
        self.await_figure(US, EU, "repairs", |repairs| repairs > before[US] + count)
    }

    /// Runs commands, which `;` separates, on one connection. None may fail.
    fn run(&self, at: usize, commands: &str) -> Result<String> {
        let commands: Vec<Vec<&str>> = commands.split("; ").map(|it| it.split(' ').collect()).collect();
        let replies = self.client(at)?.pipeline(&commands)?;
        let shown = commands.iter().zip(&replies).map(|(command, reply)| show(command[0], reply));
        Ok(shown.collect::<Result<Vec<_>>>()?.join("; "))
    }

    fn expect(&self, at: usize, commands: &str, expected: &str) -> Result<()> {
        let replies = self.run(at, commands)?;
        ensure!(
            replies == expected,
            "in {}, {commands:.300} gave {replies:.300}, not {expected:.300}",
            NAMES[at]
        );
        Ok(())
    }

    fn await_in(&self, at: usize, commands: &str, expected: &str) -> Result<()> {
        eventually(|| self.expect(at, commands, expected))
    }

    fn await_everywhere(&self, commands: &str, expected: &str) -> Result<()> {
        eventually(|| (0..self.regions.len()).try_for_each(|at| self.expect(at, commands, expected)))
    }
}

/// What has no order of its own is sorted.
fn show(command: &str, reply: &Reply) -> Result<String> {
    Ok(match reply {
        Reply::Nil => "nil".into(),
        Reply::Integer(number) => number.to_string(),
        Reply::Text(text) => text.clone(),
        Reply::Error(error) => bail!("{command}: {error}"),
        Reply::Array(all) => {
            let mut all = all.iter().map(|reply| show(command, reply)).collect::<Result<Vec<_>>>()?;
            if command == "HGETALL" {
                all = all.chunks(2).map(|pair| pair.join("=")).collect();
            }
            if matches!(command, "HGETALL" | "SMEMBERS" | "KEYS") {
                all.sort();
            }
            all.join(",")
        }
    })
}

/// `pattern` once for each number, which takes the place of `#`.
fn each(numbers: std::ops::Range<usize>, pattern: &str) -> String {
    numbers.map(|number| pattern.replace('#', &number.to_string())).collect::<Vec<_>>().join("; ")
}
