//! Puts one step of parallel work in order.

use super::{Condvar, Mutex, Result};

/// Lets numbered items take a step one after another.
#[derive(Default)]
pub(super) struct Turnstile {
    /// The number whose turn it is. It is [`Self::BROKEN`] once an item has dropped out.
    next: Mutex<usize>,
    turned: Condvar,
}

/// One item's place at a [`Turnstile`]. If it is dropped unused, no later item gets a turn.
pub(super) struct Turn<'a> {
    turnstile: &'a Turnstile,
    number: usize,
    is_taken: bool,
}

impl Turnstile {
    const BROKEN: usize = usize::MAX;

    /// The numbers start at 0, and each must be asked for once.
    pub fn turn(&self, number: usize) -> Turn<'_> {
        Turn {
            turnstile: self,
            number,
            is_taken: false,
        }
    }
}

impl Turn<'_> {
    /// Runs `step` after the steps of all earlier items. If one of those has failed, its own thread reports why.
    pub fn take(mut self, step: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_early = |next: &mut usize| *next < self.number;
        let next = self
            .turnstile
            .turned
            .wait_while(self.turnstile.next.lock(), is_early);
        if *next == Turnstile::BROKEN {
            return Ok(());
        }
        drop(next);
        step()?;
        self.is_taken = true;
        Ok(())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut next = self.turnstile.next.lock();
        *next = if self.is_taken {
            next.saturating_add(1)
        } else {
            Turnstile::BROKEN
        };
        self.turnstile.turned.notify_all();
    }
}
