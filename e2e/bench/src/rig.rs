//! What every section shares: the programs, the cores, and how much work to do.

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

use crate::process::{self, field};

const QUICK_DIVISOR: u64 = 50;
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Rig {
    /// The folder of this program, in which shoal-node and shoal-operator are too.
    pub programs: PathBuf,
    pub traces: Option<PathBuf>,
    /// The load generator has the last, and servers the first.
    cores: Vec<usize>,
    quick: bool,
    repeats: usize,
}

impl Rig {
    /// Moves this process, and so every load generator that it starts, to the last core.
    pub fn new(quick: bool, repeats: usize, traces: Option<PathBuf>) -> anyhow::Result<Self> {
        let programs = std::env::current_exe()?.parent().context("this program is in no folder")?.to_owned();
        let status = std::fs::read_to_string("/proc/self/status").context("the benchmark needs Linux")?;
        let cores = parse_cores(field(&status, "Cpus_allowed_list")?)?;
        ensure!(cores.len() >= 2, "the benchmark needs two cores: one for servers and one for the load");
        let (last, pid) = (cores[cores.len() - 1].to_string(), std::process::id().to_string());
        process::output(Command::new("taskset").args(["-cp", &last, &pid]))?;
        Ok(Self { programs, traces, cores, quick, repeats: if quick { 1 } else { repeats } })
    }

    pub fn describe(&self) -> anyhow::Result<String> {
        let cpuinfo = std::fs::read_to_string("/proc/cpuinfo")?;
        let model = field(&cpuinfo, "model name").unwrap_or(std::env::consts::ARCH);
        let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
        let kernel = kernel.trim().split('-').next().unwrap_or_default();
        let peers = [("valkey-server", "Valkey", " v="), ("memcached", "memcached", " ")].map(
            |(program, name, before)| {
                let output = process::output(Command::new(program).arg("--version")).ok()?;
                Some(format!(", {name} {}", output.split_once(before)?.1.split_whitespace().next()?))
            },
        );
        let peers: String = peers.into_iter().flatten().collect();
        let caveat =
            if self.quick || cfg!(debug_assertions) { " A trial run: the figures mean nothing." } else { "" };
        let (cores, repeats) = (self.cores.len(), self.repeats);
        Ok(format!("{model}, {cores} cores, Linux {kernel}{peers}. Medians are of {repeats} runs.{caveat}"))
    }

    /// A number of keys, requests or bytes, cut down in a quick run.
    pub fn scaled(&self, full: u64) -> u64 {
        if self.quick { full.div_ceil(QUICK_DIVISOR) } else { full }
    }

    /// A timeout, stretched in a quick run, which may be of a debug build on a busy machine.
    pub fn lenient(&self, timeout: Duration) -> Duration {
        if self.quick { 10 * timeout } else { timeout }
    }

    /// A command that runs on the first `cores` cores.
    pub fn on_server_cores(&self, cores: usize, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let list: Vec<_> = self.cores.iter().take(cores).map(usize::to_string).collect();
        let mut command = Command::new("taskset");
        command.arg("-c").arg(list.join(",")).arg(program);
        command
    }

    pub fn core_count(&self) -> usize {
        self.cores.len()
    }

    /// Measures each subject in turn, repeatedly, so that a slow spell of the machine hits all
    /// alike. Returns the median of each of a subject's figures.
    pub fn medians<S, const SUBJECTS: usize, const FIGURES: usize>(
        &self,
        subjects: [S; SUBJECTS],
        mut measure: impl FnMut(&S) -> anyhow::Result<[f64; FIGURES]>,
    ) -> anyhow::Result<[[f64; FIGURES]; SUBJECTS]> {
        let mut runs = [const { Vec::new() }; SUBJECTS];
        for repeat in 0..self.repeats {
            for turn in 0..SUBJECTS {
                let subject = (turn + repeat) % SUBJECTS;
                runs[subject].push(measure(&subjects[subject])?);
            }
        }
        Ok(runs
            .map(|runs| std::array::from_fn(|figure| median(runs.iter().map(|run| run[figure]).collect()))))
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

fn parse_cores(list: &str) -> anyhow::Result<Vec<usize>> {
    let mut cores = Vec::new();
    for range in list.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cores.extend(first.parse::<usize>()?..=last.parse()?);
    }
    Ok(cores)
}

/// The first of `count` free loopback ports, below the range that outgoing connections use.
pub fn free_ports(count: u16) -> anyhow::Result<u16> {
    std::iter::repeat_with(|| fastrand::u16(10_000..15_000))
        .take(100)
        .find(|&first| {
            (first..first + count).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        })
        .context("found no free ports")
}

/// Tries until `attempt` succeeds.
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if started.elapsed() > PATIENCE => bail!("waited {PATIENCE:?} for {what}: {error:#}"),
            Err(_) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subjects_take_turns_and_each_figure_has_its_own_median() {
        let rig = Rig { programs: PathBuf::new(), traces: None, cores: vec![0, 1], quick: false, repeats: 3 };
        let (mut order, mut figures) = (String::new(), [9.0, 1.0, 2.0, 5.0, 7.0, 30.0].into_iter());
        let medians = rig.medians(['a', 'b'], |subject| {
            order.push(*subject);
            Ok([figures.next().unwrap(), order.len() as f64])
        });
        assert_eq!(order, "abbaab");
        assert_eq!(medians.unwrap(), [[7.0, 4.0], [2.0, 3.0]]);
        assert_eq!(median(vec![4.0, 1.0]), 2.5);
    }

    #[test]
    fn a_list_of_cores_may_mix_ranges_and_numbers() {
        assert_eq!(parse_cores("0-2,8,10-11").unwrap(), [0, 1, 2, 8, 10, 11]);
    }
}
