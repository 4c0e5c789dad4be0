//! Tasks that several resolutions need at once, such as a zone's keys. One does the task at its own
//! cost, and the others wait for its result.
//!
//! Two resolutions can each wait for the other's task. So after a second, one who waits does the
//! task as well, which ends in a result or shows the cycle within that resolution.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::{BoxFuture, select};
use tokio::sync::watch;

use crate::work::{Task, Work, lock};
use crate::{Environment, Failure, limits};

pub(crate) struct Errands<T>(Mutex<HashMap<Key, Errand<T>>>);

/// A task, and the era of the settings that it runs under.
type Key = (Task, u64);
type Run<E, A, T> = for<'w> fn(&'w Work<'w, E>, &'w A) -> BoxFuture<'w, Result<T, Failure>>;
type Channel<T> = watch::Sender<Option<Result<T, Failure>>>;

struct Errand<T> {
    result: Channel<T>,
    /// When the next who waits may start on it too.
    open_at: Duration,
}

enum Part<'a, T> {
    Do(Doing<'a, T>),
    Wait(watch::Receiver<Option<Result<T, Failure>>>, Duration),
}

/// Ends the errand when it is dropped, with a result or without.
struct Doing<'a, T> {
    errands: &'a Errands<T>,
    key: &'a Key,
    result: Channel<T>,
}

impl<E: Environment> Work<'_, E> {
    /// The result of `task`, from a resolution that is at it already or else from `run`.
    pub(crate) async fn errand<T: Clone + Send + Sync, A: Sync + ?Sized>(
        &self,
        errands: &Errands<T>,
        task: Task,
        argument: &A,
        run: Run<E, A, T>,
    ) -> Result<T, Failure> {
        let key = (
            Task {
                desire: self.desire_for(&task),
                ..task
            },
            self.setup.era,
        );
        let work = self.nested(&key.0)?;
        loop {
            if let Some(failure) = self.resolver.recent_failure(work.task) {
                return Err(failure);
            }
            let (mut result, open_at) = match errands.join(&key, self.now()) {
                Part::Do(doing) => {
                    let result = run(&work, argument).await;
                    let failure = result.as_ref().err().copied();
                    // Another resolution has a budget of its own, and may well succeed.
                    if !failure.is_some_and(Failure::is_of_one_resolution) {
                        self.resolver.note_ending(work.task, &self.setup, failure);
                        doing.result.send_replace(Some(result.clone()));
                    }
                    return result;
                }
                Part::Wait(result, open_at) => (result, open_at),
            };
            let timer = self
                .resolver
                .environment
                .sleep_until(open_at.min(self.budget.deadline()));
            select(pin!(result.changed()), pin!(timer)).await;
            if let Some(result) = result.borrow().clone() {
                return result;
            }
            if self.now() >= self.budget.deadline() {
                return Err(Failure::TimeLimit);
            }
        }
    }
}

impl<T> Errands<T> {
    fn join<'a>(&'a self, key: &'a Key, now: Duration) -> Part<'a, T> {
        let mut errands = lock(&self.0);
        let errand = errands.entry(key.clone()).or_insert_with(|| Errand {
            result: Channel::new(None),
            open_at: now,
        });
        if now < errand.open_at {
            return Part::Wait(errand.result.subscribe(), errand.open_at);
        }
        errand.open_at = now + limits::ERRAND_PATIENCE;
        Part::Do(Doing {
            errands: self,
            key,
            result: errand.result.clone(),
        })
    }
}

impl<T> Default for Errands<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Drop for Doing<'_, T> {
    fn drop(&mut self) {
        let mut errands = lock(&self.errands.0);
        if errands
            .get(self.key)
            .is_some_and(|errand| errand.result.same_channel(&self.result))
        {
            errands.remove(self.key);
        }
        self.result.send_modify(|_| {});
    }
}
