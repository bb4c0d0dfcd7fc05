//! Child processes, and what /proc says about them.

use std::fs::File;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, ensure};
use tempfile::NamedTempFile;

/// The unit of the times in /proc, whatever the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: NamedTempFile,
    command: String,
}

impl Process {
    pub fn start(command: &mut Command) -> anyhow::Result<Self> {
        let log = NamedTempFile::new()?;
        let sink = || -> std::io::Result<File> { log.as_file().try_clone() };
        let child = command.stdin(Stdio::null()).stdout(sink()?).stderr(sink()?).spawn();
        let child =
            child.with_context(|| format!("cannot run {:?}; is it on PATH?", command.get_program()))?;
        Ok(Self { child, log, command: format!("{command:?}") })
    }

    pub fn pid(&self) -> Pid {
        Pid(self.child.id())
    }

    pub fn kill(&mut self) {
        // Either fails only if the process has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Waits for `ready` to succeed, and gives up at once if the process ends.
    pub fn wait_until<T>(
        &mut self,
        what: &str,
        mut ready: impl FnMut() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let outcome = crate::rig::wait_for(what, || match self.child.try_wait()? {
            Some(status) => Ok(Err(anyhow::anyhow!("it ended with {status}"))),
            None => ready().map(Ok),
        });
        outcome.flatten().with_context(|| self.account())
    }

    /// Waits for a successful end, and returns what was printed.
    pub fn finish(mut self) -> anyhow::Result<String> {
        let status =
            crate::rig::wait_for("its end", || self.child.try_wait()?.context("it is still running"));
        ensure!(status.with_context(|| self.account())?.success(), self.account());
        Ok(std::fs::read_to_string(self.log.path())?)
    }

    fn account(&self) -> String {
        let log = std::fs::read_to_string(self.log.path()).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!("{} last printed:\n{}\n", self.command, lines[lines.len().saturating_sub(8)..].join("\n"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// For commands that end by themselves.
pub fn output(command: &mut Command) -> anyhow::Result<String> {
    let output = command.output().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8(output.stdout)?)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pid(pub u32);

impl Pid {
    /// User and system time, of all threads.
    pub fn cpu_seconds(self) -> anyhow::Result<f64> {
        let stat = self.read("stat")?;
        // The name, in parentheses, may hold spaces. The two times are the 12th and 13th field after it.
        let times = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
        Ok(times.map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
    }

    pub fn resident_bytes(self) -> anyhow::Result<f64> {
        self.status_bytes("VmRSS")
    }

    pub fn peak_resident_bytes(self) -> anyhow::Result<f64> {
        self.status_bytes("VmHWM")
    }

    /// The memory of the process and its children, with shared pages counted once.
    pub fn family_bytes(self) -> anyhow::Result<f64> {
        let share = |pid: &str| {
            let rollup = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
            field(&rollup, "Pss").ok()?.trim_end_matches(" kB").parse::<f64>().ok()
        };
        let mut family = vec![self.0.to_string()];
        for entry in std::fs::read_dir("/proc")?.flatten() {
            let status = std::fs::read_to_string(entry.path().join("status")).unwrap_or_default();
            if field(&status, "PPid").is_ok_and(|parent| parent == family[0]) {
                family.push(entry.file_name().to_string_lossy().into_owned());
            }
        }
        // A child may end at any moment.
        let kibibytes: f64 = family.iter().filter_map(|pid| share(pid)).sum();
        ensure!(kibibytes > 0.0, "cannot read the memory of process {}", self.0);
        Ok(kibibytes * 1024.0)
    }

    pub fn signal(self, name: &str) -> anyhow::Result<()> {
        // The shell's own `kill`, since a small system may have no other.
        output(Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, &self.0.to_string()])).map(drop)
    }

    fn status_bytes(self, name: &str) -> anyhow::Result<f64> {
        Ok(field(&self.read("status")?, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    }

    fn read(self, file: &str) -> anyhow::Result<String> {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.0)).context("a server has ended")
    }
}

/// The value in a `name: value` line, as /proc and INFO write them.
pub fn field<'a>(text: &'a str, name: &str) -> anyhow::Result<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) =
        pairs.find(|(key, _)| key.trim() == name).with_context(|| format!("{name} is missing"))?;
    Ok(value.trim())
}
