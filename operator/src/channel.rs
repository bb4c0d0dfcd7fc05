//! Writes to a watch channel that wake its receivers only if they make a difference.

use tokio::sync::watch;

pub fn set<T: PartialEq>(channel: &watch::Sender<T>, value: T) {
    channel.send_if_modified(|current| {
        let differs = *current != value;
        *current = value;
        differs
    });
}

pub fn update<T: Clone + PartialEq>(channel: &watch::Sender<T>, change: impl FnOnce(&mut T)) {
    channel.send_if_modified(|value| {
        let before = value.clone();
        change(value);
        *value != before
    });
}
