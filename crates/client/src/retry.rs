//! The back-off between tries, and the connection that tries share.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use crate::{Connection, Error, ErrorKind, Options};

const FIRST_PAUSE: Duration = Duration::from_millis(25);
/// The longest back-off. It is short, since a daemon that has come back gives each lease only one term in which to be
/// renewed.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    pub(crate) async fn pause(&mut self) {
        let pause = (FIRST_PAUSE * 2u32.pow(self.0)).min(LONGEST_PAUSE);
        self.0 += u32::from(pause < LONGEST_PAUSE);
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
    }
}

/// A connection to a daemon that is made when it is needed, and dropped when it fails.
pub(crate) struct Line {
    options: Options,
    current: Mutex<Option<Arc<Connection>>>,
}

/// A failed try of a call, and whether it may have taken effect all the same.
#[derive(Clone)]
pub(crate) struct Miss {
    pub(crate) error: Error,
    pub(crate) may_have_acted: bool,
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self { error, may_have_acted: false }
    }
}

impl Miss {
    pub(crate) fn is_worth_retrying(&self) -> bool {
        self.error.is_passing() || self.may_have_acted
    }
}

impl Line {
    pub(crate) fn new(options: Options) -> Self {
        Self { options, current: Mutex::default() }
    }

    /// Makes one try of a call. `limit` counts from when there is a connection.
    pub(crate) async fn call<T, F>(
        &self,
        limit: Duration,
        call: impl FnOnce(Connection) -> F,
    ) -> Result<T, Miss>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (connection, is_new) = self.connection().await?;
        let error = match tokio::time::timeout(limit, call(Connection::clone(&connection))).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) => error,
            Err(_) => Error::unavailable(format!("the daemon did not answer within {limit:?}")),
        };
        let may_have_acted =
            (error.is_passing() && !error.is_overload()) || error.kind() == ErrorKind::Other;
        // A new connection may reach another replica, or carry a new token.
        if (may_have_acted || error.kind() == ErrorKind::Denied)
            && let Ok(mut current) = self.current.try_lock()
        {
            current.take_if(|current| Arc::ptr_eq(current, &connection));
        }
        if error.kind() == ErrorKind::Denied && !is_new {
            return Err(Error::unavailable(format!("{error}; connecting again")).into());
        }
        Err(Miss { error, may_have_acted })
    }

    /// Returns the connection, and whether it is newly made.
    async fn connection(&self) -> Result<(Arc<Connection>, bool), Error> {
        let mut current = self.current.lock().await;
        Ok(match &*current {
            Some(connection) => (connection.clone(), false),
            None => (current.insert(Arc::new(self.options.connect().await?)).clone(), true),
        })
    }
}
