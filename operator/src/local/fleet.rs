//! The child processes: what a StatefulSet and its kubelets would do.

use std::collections::BTreeMap;
use std::process::{Child, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use shoal_map::NodeId;
use shoal_planner::Process;
use tokio::sync::watch;

use super::console;
use super::launch::{Launcher, Template};
use crate::channel;
use crate::supervisor::Processes;

/// A process that has lasted this long has started properly.
const STABLE_AFTER: Duration = Duration::from_secs(2);
const SHORTEST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// From SIGTERM to SIGKILL, as for a pod.
const GRACE: Duration = Duration::from_secs(30);
const GRACE_TO_SAVE: Duration = Duration::from_secs(300);

pub struct Fleet {
    launcher: Launcher,
    template: Template,
    count: usize,
    slots: BTreeMap<NodeId, Slot>,
    view: watch::Sender<Processes>,
}

#[derive(Default)]
struct Slot {
    running: Option<Running>,
    /// Starts in a row that failed or did not last.
    failures: u32,
    not_before: Option<Instant>,
    problem: Option<String>,
}

struct Running {
    child: Child,
    template: Template,
    started: Instant,
    asked_to_stop: Option<Instant>,
}

impl Fleet {
    pub fn new(launcher: Launcher, template: Template) -> Self {
        Self { launcher, template, count: 0, slots: BTreeMap::new(), view: watch::Sender::default() }
    }

    pub fn subscribe(&self) -> watch::Receiver<Processes> {
        self.view.subscribe()
    }

    pub fn pids(&self) -> BTreeMap<String, u32> {
        let pid = |(node, slot): (&NodeId, &Slot)| {
            Some((self.launcher.name(*node), slot.running.as_ref()?.child.id()))
        };
        self.slots.iter().filter_map(pid).collect()
    }

    pub fn set_count(&mut self, count: usize) {
        self.count = count;
    }

    pub fn set_template(&mut self, template: Template) {
        self.template = template;
    }

    pub fn replace_if_outdated(&mut self, node: NodeId) {
        let running = self.slots.get_mut(&node).and_then(|slot| slot.running.as_mut());
        if let Some(running) = running.filter(|running| running.template != self.template) {
            running.stop();
        }
    }

    /// Reaps, stops and starts processes until they match the count, and publishes the result.
    pub fn tend(&mut self) {
        for node in (0..=u8::MAX).take(self.count) {
            self.slots.entry(NodeId(node)).or_default();
        }
        for (node, slot) in &mut self.slots {
            slot.reap(*node, &self.launcher);
            match (&mut slot.running, node.index() < self.count) {
                (Some(running), false) => running.stop(),
                (None, true) => slot.start(*node, &self.launcher, &self.template),
                _ => {}
            }
        }
        self.slots.retain(|node, slot| node.index() < self.count || slot.running.is_some());
        let view: Processes =
            self.slots.iter().map(|(node, slot)| (*node, self.describe(*node, slot))).collect();
        channel::set(&self.view, view);
    }

    fn describe(&self, node: NodeId, slot: &Slot) -> Process {
        let running = slot.running.as_ref();
        Process {
            outdated: running.is_some_and(|running| running.template != self.template),
            terminating: running.is_some_and(|running| running.asked_to_stop.is_some()),
            problem: slot.problem.clone(),
            ..self.launcher.describe(node)
        }
    }
}

/// Nodes with a disk get the time to save what they have. The others are killed.
impl Drop for Fleet {
    fn drop(&mut self) {
        let running = self.slots.values_mut().filter_map(|slot| slot.running.as_mut());
        let mut saving: Vec<_> = running.filter(|running| running.template.persistent).collect();
        saving.iter_mut().for_each(|running| running.stop());
        let started = Instant::now();
        while !saving.is_empty() && started.elapsed() < GRACE_TO_SAVE {
            saving.retain_mut(|running| matches!(running.child.try_wait(), Ok(None)));
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Slot {
    fn reap(&mut self, node: NodeId, launcher: &Launcher) {
        let Some(running) = &mut self.running else { return };
        if running.started.elapsed() >= STABLE_AFTER {
            (self.failures, self.problem) = (0, None);
        }
        let grace = if running.template.persistent { GRACE_TO_SAVE } else { GRACE };
        if running.asked_to_stop.is_some_and(|asked| asked.elapsed() >= grace) {
            let _ = running.child.kill();
        }
        let Ok(Some(status)) = running.child.try_wait() else { return };
        let expected = running.asked_to_stop.is_some();
        self.running = None;
        if !expected {
            let account = account(status, node, launcher);
            console::warn("ProcessExited", format!("{} {account}", launcher.name(node)));
            self.fail(account);
        }
    }

    fn start(&mut self, node: NodeId, launcher: &Launcher, template: &Template) {
        if self.not_before.is_some_and(|moment| Instant::now() < moment) {
            return;
        }
        match launcher.start(node, template) {
            Ok(child) => {
                let (template, started) = (template.clone(), Instant::now());
                self.running = Some(Running { child, template, started, asked_to_stop: None });
            }
            Err(error) => self.fail(format!("{error:#}")),
        }
    }

    /// One failure is tried again at once. Only a second makes a crash loop.
    fn fail(&mut self, problem: String) {
        self.failures = self.failures.saturating_add(1);
        self.not_before = Some(Instant::now() + backoff(self.failures));
        self.problem = (self.failures > 1).then_some(problem);
    }
}

fn backoff(failures: u32) -> Duration {
    let doubled = |doublings| SHORTEST_BACKOFF.saturating_mul(2u32.saturating_pow(doublings));
    failures.checked_sub(2).map_or(Duration::ZERO, doubled).min(LONGEST_BACKOFF)
}

fn account(status: ExitStatus, node: NodeId, launcher: &Launcher) -> String {
    let failed_by_itself = status.code().is_some_and(|code| code != 0);
    match launcher.last_words(node).filter(|_| failed_by_itself) {
        Some(words) => format!("ended ({status}): {words}"),
        None => format!("ended ({status}); its log is {}", launcher.log(node).display()),
    }
}

impl Running {
    fn stop(&mut self) {
        if self.asked_to_stop.is_none() {
            self.asked_to_stop = Some(Instant::now());
            // The child has not been reaped, so the pid is still its own.
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_failure_waits_for_nothing_and_later_ones_ever_longer() {
        assert_eq!(
            [1, 2, 3, 4, 9, u32::MAX].map(|failures| backoff(failures).as_millis()),
            [0, 100, 200, 400, 5000, 5000]
        );
    }
}
