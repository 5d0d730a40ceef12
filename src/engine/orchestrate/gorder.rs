//! The paper's graph reordering, after Gorder: each next node shares the most neighbours with a
//! window of the nodes before it, so that those neighbours are still cached.

use std::ops::Range;

use crate::engine::job::Groups;

/// The cost is quadratic in the degree, so only this many of a node's neighbours are looked at.
const NEIGHBOURS_SEEN: usize = 24;

/// Orders `nodes`, given the neighbours of every node of the graph.
pub fn gorder(neighbours: &Groups<u32>, nodes: Range<u32>, window: usize) -> Vec<u32> {
    let some_neighbours = |node: u32| {
        let all = neighbours.get(node as usize);
        all.iter()
            .copied()
            .step_by(all.len().div_ceil(NEIGHBOURS_SEEN).max(1))
    };
    let mut scores = Scoreboard::new(nodes.len());
    let mut order: Vec<u32> = Vec::with_capacity(nodes.len());
    let mut next = nodes
        .clone()
        .max_by_key(|&node| neighbours.get(node as usize).len());
    while let Some(node) = next {
        scores.remove(node - nodes.start);
        order.push(node);
        let leaving = order
            .len()
            .checked_sub(window + 1)
            .map(|at| (order[at], -1));
        for (node, change) in [(node, 1)].into_iter().chain(leaving) {
            some_neighbours(node)
                .flat_map(some_neighbours)
                .for_each(|sibling| scores.change(sibling - nodes.start, change));
        }
        next = scores.best().map(|best| best + nodes.start);
    }
    order
}

/// A priority queue whose scores change by one at a time: a linked list of nodes for each score.
struct Scoreboard {
    entries: Vec<Entry>,
    heads: Vec<u32>,
    top: usize,
}

#[derive(Clone, Copy)]
struct Entry {
    score: u32,
    previous: u32,
    next: u32,
}

/// No node, or the score of a node that has been removed.
const NONE: u32 = u32::MAX;

impl Scoreboard {
    fn new(nodes: usize) -> Self {
        let mut board = Self {
            entries: vec![
                Entry {
                    score: 0,
                    previous: NONE,
                    next: NONE
                };
                nodes
            ],
            heads: vec![NONE],
            top: 0,
        };
        (0..nodes as u32)
            .rev()
            .for_each(|node| board.insert(node, 0));
        board
    }

    fn insert(&mut self, node: u32, score: u32) {
        if score as usize == self.heads.len() {
            self.heads.push(NONE);
        }
        let next = std::mem::replace(&mut self.heads[score as usize], node);
        self.entries[node as usize] = Entry {
            score,
            previous: NONE,
            next,
        };
        if next != NONE {
            self.entries[next as usize].previous = node;
        }
        self.top = self.top.max(score as usize);
    }

    fn remove(&mut self, node: u32) {
        let Entry {
            score,
            previous,
            next,
        } = self.entries[node as usize];
        match previous {
            NONE => self.heads[score as usize] = next,
            _ => self.entries[previous as usize].next = next,
        }
        if next != NONE {
            self.entries[next as usize].previous = previous;
        }
        self.entries[node as usize].score = NONE;
    }

    fn change(&mut self, node: u32, change: i32) {
        let score = self.entries[node as usize].score;
        if score != NONE {
            self.remove(node);
            self.insert(node, score.saturating_add_signed(change));
        }
    }

    fn best(&mut self) -> Option<u32> {
        while self.top > 0 && self.heads[self.top] == NONE {
            self.top -= 1;
        }
        Some(self.heads[self.top]).filter(|&node| node != NONE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaved_cliques_come_out_one_after_another() {
        let edges = (0..30_u32).flat_map(|a| {
            (0..30)
                .filter(move |b| a % 3 == b % 3)
                .map(move |b| (a as usize, b))
        });
        let order = gorder(&Groups::new(30, edges), 0..30, 2);
        assert_eq!(order.len(), 30);
        assert!(
            order
                .chunks(10)
                .all(|clique| clique.iter().all(|node| node % 3 == clique[0] % 3)),
            "{order:?}"
        );
    }
}
