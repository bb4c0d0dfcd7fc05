//! The connections that were made with one set of credentials.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use crate::Failure;
use crate::FailureKind::Unreachable;
use crate::driver::{Connection, Driver};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Pool {
    driver: Box<dyn Driver>,
    idle: Mutex<Vec<Box<dyn Connection>>>,
}

/// The right to use or make one connection.
pub type Permit = Arc<OwnedSemaphorePermit>;

impl Pool {
    pub fn new(driver: Box<dyn Driver>) -> Self {
        Self { driver, idle: Mutex::default() }
    }

    pub fn take_idle(&self) -> Option<Box<dyn Connection>> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop()).find(|connection| connection.is_open())
    }

    pub fn give_back(&self, connection: Box<dyn Connection>) {
        self.idle.lock().push(connection);
    }

    /// When one connection is lost, the others are unlikely to be any better.
    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }

    /// Goes on when the caller gives up, and leaves the connection for the next. Otherwise a source
    /// whose login takes longer than the timeout of a call could never be used.
    pub async fn connect(self: &Arc<Self>, permit: Permit) -> Result<Box<dyn Connection>, Failure> {
        let (pool, (sender, receiver)) = (self.clone(), tokio::sync::oneshot::channel());
        tokio::spawn(async move {
            let Ok(connected) = timeout(CONNECT_TIMEOUT, pool.driver.connect()).await else { return };
            if let Err(Ok(connection)) = sender.send(connected) {
                pool.give_back(connection);
            }
            drop(permit);
        });
        receiver.await.unwrap_or_else(|_| Err(Unreachable.because("connecting took too long")))
    }
}
