//! The ways to share work among a job's threads.

use std::sync::OnceLock;

use rayon::slice::ParallelSliceMut;

use super::turnstile::{Turn, Turnstile};
use super::{Error, Job, Mutex, Result};

impl Job {
    /// Hands out `items` in order to this job's threads, each with a state of its own, and returns the states.
    /// The first error stops all threads.
    ///
    /// Items are made under a lock, so a wait for the disk belongs in `work`.
    pub fn drain<Item, State: Send>(
        &self,
        items: impl Iterator<Item = Item> + Send,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, Item) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        self.drain_on(self.threads(), items, state, work)
    }

    /// As [`Self::drain`], on at most so many `threads`. One thread is the caller's own.
    pub fn drain_on<Item, State: Send>(
        &self,
        threads: usize,
        items: impl Iterator<Item = Item> + Send,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, Item) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let most_items = items.size_hint().1.unwrap_or(usize::MAX);
        let items = Mutex::new(items.fuse());
        let failure = OnceLock::new();
        let states = Mutex::new(Vec::new());
        self.on_threads(threads.min(most_items), &|| {
            let mut state = state();
            while failure.get().is_none() {
                let Some(item) = items.lock().next() else {
                    break;
                };
                if let Err(error) = self.check().and_then(|()| work(&mut state, item)) {
                    failure.get_or_init(|| error);
                }
            }
            states.lock().push(state);
        });
        failure.into_inner().map_or(Ok(states.into_inner()), Err)
    }

    /// As [`Self::drain`], for items that take work to make. One more thread makes them, up to so many `ahead`.
    pub fn drain_ahead<Item: Send, State: Send>(
        &self,
        ahead: usize,
        mut items: impl Iterator<Item = Item> + Send,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, Item) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        if self.threads() <= 2 {
            return self.drain(items, state, work);
        }
        let (sender, receiver) = std::sync::mpsc::sync_channel(ahead);
        std::thread::scope(|scope| {
            // It stops early if the workers do, since they drop the receiver.
            let make = move || items.try_for_each(|item| sender.send(item).ok());
            std::thread::Builder::new()
                .spawn_scoped(scope, make)
                .map_err(Error::no_threads)?;
            self.drain(receiver.into_iter(), state, work)
        })
    }

    /// As [`Self::drain`], for work that needs no state.
    pub fn for_each<Item>(
        &self,
        items: impl Iterator<Item = Item> + Send,
        work: impl Fn(Item) -> Result<()> + Sync,
    ) -> Result<()> {
        self.drain(items, || (), |(), item| work(item)).map(drop)
    }

    /// Runs `work` on so many `threads`, and passes its results to `emit` in the order of their items.
    pub fn for_each_in_order<Item, T>(
        &self,
        threads: usize,
        items: impl Iterator<Item = Item> + Send,
        work: impl Fn(Item) -> Result<T> + Sync,
        emit: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        let turnstile = &Turnstile::default();
        let with_turn = |(number, item)| (turnstile.turn(number), item);
        let in_turn = |(): &mut (), (turn, item): (Turn, Item)| {
            let result = work(item)?;
            turn.take(|| emit(result))
        };
        self.drain_on(threads, items.enumerate().map(with_turn), || (), in_turn)
            .map(drop)
    }

    /// It is not generic, so that rayon's machinery is compiled once.
    fn on_threads(&self, count: usize, work: &(dyn Fn() + Sync)) {
        let Some(pool) = self.pool.as_ref().filter(|_| count > 1) else {
            return work();
        };
        pool.broadcast(|thread| {
            if thread.index() < count {
                work();
            }
        });
    }

    /// The result of `work` for each number below `count`, in order.
    pub fn map<T: Send>(
        &self,
        count: usize,
        work: impl Fn(usize) -> Result<T> + Sync + Send,
    ) -> Result<Vec<T>> {
        self.map_with(count, || (), |(), at| work(at))
    }

    /// The same for items that `work` consumes.
    pub fn map_items<Item: Send, T: Send>(
        &self,
        items: Vec<Item>,
        work: impl Fn(Item) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let mut results: Vec<Option<T>> = items.iter().map(|_| None).collect();
        self.for_each(items.into_iter().zip(&mut results), |(item, result)| {
            *result = Some(work(item)?);
            Ok(())
        })?;
        Ok(results.into_iter().flatten().collect())
    }

    /// As [`Self::map`], with scratch space for each thread.
    pub fn map_with<T: Send, State: Send>(
        &self,
        count: usize,
        state: impl Fn() -> State + Sync + Send,
        work: impl Fn(&mut State, usize) -> Result<T> + Sync + Send,
    ) -> Result<Vec<T>> {
        let mut results: Vec<Option<T>> = (0..count).map(|_| None).collect();
        self.drain(
            results.iter_mut().enumerate(),
            state,
            |state, (at, result)| {
                *result = Some(work(state, at)?);
                Ok(())
            },
        )?;
        Ok(results.into_iter().flatten().collect())
    }

    /// Sorts on all threads.
    pub fn sort(&self, keys: &mut [u64]) {
        match &self.pool {
            Some(pool) => pool.install(|| keys.par_sort_unstable()),
            None => keys.sort_unstable(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_come_in_order_up_to_the_first_failure() {
        let job = Job::for_test(64 << 20, 8);
        for failing in [0, 1, 137, 500] {
            let emitted = Mutex::new(Vec::new());
            let work = |at: usize| {
                std::thread::yield_now();
                if at == failing {
                    Err(Error::Input("this one".into()))
                } else {
                    Ok(at)
                }
            };
            let emit = |at| {
                emitted.lock().push(at);
                Ok(())
            };
            let outcome = job.for_each_in_order(8, 0..500, work, emit);
            let emitted = emitted.into_inner();
            assert_eq!(emitted, Vec::from_iter(0..emitted.len()));
            match outcome {
                Ok(()) => assert_eq!((emitted.len(), failing), (500, 500)),
                Err(error) => assert!(error.to_string() == "this one" && emitted.len() <= failing),
            }
        }
    }
}
