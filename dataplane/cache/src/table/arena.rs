//! Space for records.
//!
//! A key has a home of two cells, which a reader fetches together with the index instead of after it.
//! The slot alone says where the record really is, so a home is a hint and no part of the protocol.
//!
//! Records that find no room at home are appended to one open page. When that is full, a clock hand
//! opens the next page by sliding the records worth keeping to its front. So replies of any mix of
//! sizes share the pages, with no size classes to balance.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::key::name_words;
use super::layout::{CELL_WORDS, PAGE_CELLS, Slot};
use super::{Handle, Placement, Table};
use crate::Seconds;
use crate::sync::AtomicU64;

/// Pages that one write may compact before it gives up, which bounds its time under the lock.
const PAGES_PER_WRITE: usize = 8;

#[derive(Default)]
pub(super) struct Arena {
    /// Cells in use on each page that has been opened so far.
    used: Vec<u16>,
    open: usize,
    pressure: Pressure,
    lap: Tally,
}

/// What the hand does on this lap, judged by what it saw on the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Pressure {
    /// Reclaims withdrawn and expired replies only.
    #[default]
    Low,
    /// Also drops replies that were never hit. A flood of new names pushes no further than this.
    DropUnused,
    /// Also forgets one hit of each reply.
    Age,
}

/// Cells that the hand passed, by what was in them.
#[derive(Default)]
struct Tally {
    dead: usize,
    unused: usize,
    popular: usize,
}

impl Arena {
    /// Finds `cells` adjacent cells that no slot points to. The caller must write a record there.
    pub(super) fn allocate(
        &mut self,
        table: &Table,
        placement: Placement,
        cells: usize,
        now: Seconds,
    ) -> Option<usize> {
        if let Some(cell) = self.room_at_home(table, placement, cells, now) {
            return Some(cell);
        }
        for _ in 0..PAGES_PER_WRITE {
            match self.used.get_mut(self.open) {
                Some(used) if usize::from(*used) + cells <= PAGE_CELLS => {
                    let cell = self.open * PAGE_CELLS + usize::from(*used);
                    *used += cells as u16;
                    return Some(cell);
                }
                _ => self.open_next_page(table, now),
            }
        }
        None
    }

    fn room_at_home(
        &self,
        table: &Table,
        placement: Placement,
        cells: usize,
        now: Seconds,
    ) -> Option<usize> {
        let home = placement.home(table.geometry);
        if cells > 2 || table.geometry.homes() == 0 {
            return None;
        }
        // The size of the record that starts at a cell, or 0 if none does that is worth its place.
        let taken = |cell| {
            let Some((header, rest)) = table
                .header_at(cell)
                .filter(|(header, _)| header.qualifier != 0)
            else {
                return 0;
            };
            match table.slot_of(cell, header.qualifier, rest) {
                Some((handle, _))
                    if now < header.expires
                        && (self.pressure == Pressure::Low || table.was_hit(handle)) =>
                {
                    if self.pressure == Pressure::Age {
                        table.cool(handle);
                    }
                    header.cells()
                }
                found => {
                    found.inspect(|(handle, _)| table.withdraw(*handle));
                    0
                }
            }
        };
        match (taken(home), cells) {
            (0, 1) => Some(home),
            (0, _) | (1, 1) if taken(home + 1) == 0 => Some(home + 2 - cells),
            _ => None,
        }
    }

    fn open_next_page(&mut self, table: &Table, now: Seconds) {
        if self.used.len() < table.geometry.log_pages() {
            self.open = self.used.len();
            self.used.push(0);
            return;
        }
        self.open = (self.open + 1) % self.used.len();
        if self.open == 0 {
            self.pressure = std::mem::take(&mut self.lap).pressure();
        }
        self.compact(table, now);
    }

    fn compact(&mut self, table: &Table, now: Seconds) {
        let start = self.open * PAGE_CELLS;
        let end = start + usize::from(self.used[self.open]);
        let (mut from, mut to) = (start, start);
        while from < end
            && let Some((header, rest)) = table.header_at(from)
        {
            let cells = header.cells();
            match table.slot_of(from, header.qualifier, rest) {
                None => self.lap.dead += cells,
                Some((handle, _)) if !self.keeps(table, handle, cells, now < header.expires) => {
                    table.withdraw(handle);
                }
                Some((handle, value)) => {
                    if from == to || table.relocate(handle, value, to, cells) {
                        to += cells;
                    }
                }
            }
            from += cells;
        }
        self.used[self.open] = (to - start) as u16;
    }

    fn keeps(&mut self, table: &Table, handle: Handle, cells: usize, fresh: bool) -> bool {
        if !fresh {
            self.lap.dead += cells;
            return false;
        }
        if !table.was_hit(handle) {
            self.lap.unused += cells;
            return self.pressure == Pressure::Low;
        }
        self.lap.popular += cells;
        if self.pressure == Pressure::Age {
            table.cool(handle);
        }
        true
    }
}

impl Tally {
    /// The least pressure that would have freed an eighth of the arena.
    fn pressure(&self) -> Pressure {
        let goal = (self.dead + self.unused + self.popular) / 8;
        if self.dead >= goal {
            Pressure::Low
        } else if self.dead + self.unused >= goal {
            Pressure::DropUnused
        } else {
            Pressure::Age
        }
    }
}

impl Table {
    /// Takes over what an earlier process left in the table's memory, wherever that process stopped.
    /// Readers may go on meanwhile, but nothing must have been written yet.
    pub fn adopt(mut self) -> Self {
        let mut records = Vec::new();
        for (handle, value) in self
            .occupants(0..self.geometry.buckets)
            .filter(|(_, value)| !value.is_vacant())
        {
            self.replies.fetch_add(1, Relaxed);
            match self
                .header_at(value.cell())
                .map(|(header, _)| header.cells())
            {
                Some(cells)
                    if value.tag() != 0 && value.cell() % PAGE_CELLS + cells <= PAGE_CELLS =>
                {
                    records.push((value.cell() as u32, cells as u32))
                }
                _ => self.withdraw(handle),
            }
        }
        records.retain(|&(cell, _)| cell < self.geometry.first_home());
        records.sort_unstable();
        let mut used = Vec::new();
        for (cell, cells) in records
            .into_iter()
            .map(|(cell, cells)| (cell as usize, cells as usize))
        {
            let page = cell / PAGE_CELLS;
            used.resize(page + 1, 0);
            // A gap may hold half of a move. With zeros for a header, each cell is a dead record.
            for gap in page * PAGE_CELLS + usize::from(used[page])..cell {
                self.overwrite(gap, [0; 2].into_iter());
            }
            used[page] = (cell % PAGE_CELLS + cells) as u16;
        }
        self.arena = Arena {
            open: used.len().saturating_sub(1),
            used,
            ..Arena::default()
        }
        .into();
        self
    }

    /// The slot that points to the record at `cell`, whose name starts `words`.
    fn slot_of(&self, cell: usize, qualifier: u32, words: &[AtomicU64]) -> Option<(Handle, Slot)> {
        let name = words.iter().take(name_words(qualifier));
        let placement = self
            .secret
            .place(qualifier, name.map(|word| word.load(Relaxed)));
        self.positions(placement)
            .map(|position| self.occupant(position))
            .find(|(_, value)| value.tag() != 0 && value.cell() == cell)
    }

    /// Moves a record towards the front of its page. False if it was withdrawn first.
    ///
    /// The handle stays good. A record only ever moves forward, so its slot never returns to a
    /// value that a reader saw before.
    fn relocate(&self, handle: Handle, value: Slot, to: usize, cells: usize) -> bool {
        let claimed = Slot::claimed(handle.sequence);
        if self
            .slot(handle)
            .compare_exchange(value.0, claimed.0, AcqRel, Acquire)
            .is_err()
        {
            return false;
        }
        let record = &self.words()[value.cell() * CELL_WORDS..][..cells * CELL_WORDS];
        self.overwrite(to, record.iter().map(|word| word.load(Relaxed)));
        self.reveal(handle, value.tag(), to)
    }
}
