//! Millions of names in little memory: one array of bytes, and an index of offsets into it.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use shrike_cache::Name;

/// Before each name stand its two values and its length.
const HEAD: usize = 9;

/// What a value applies to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    Name,
    Below,
}

/// Two numbers for each name, of which 0 stands for none.
#[derive(Default)]
pub(crate) struct Names {
    bytes: Vec<u8>,
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Names {
    pub(crate) fn with_capacity(names: usize) -> Self {
        Self {
            index: HashTable::with_capacity(names),
            ..Self::default()
        }
    }

    /// The values of a lower-case wire name, by [`Reach`].
    pub(crate) fn values(&mut self, wire: &[u8]) -> &mut [[u8; 4]] {
        let Self {
            bytes,
            index,
            hasher,
        } = self;
        let entry = index.entry(
            hasher.hash_one(wire),
            |&at| name_at(bytes, at) == wire,
            |&at| hasher.hash_one(name_at(bytes, at)),
        );
        let at = *entry.or_insert(bytes.len() as u32).get() as usize;
        if at == bytes.len() {
            bytes.extend([0, 0, 0, 0, 0, 0, 0, 0, wire.len() as u8]);
            bytes.extend_from_slice(wire);
        }
        bytes[at..][..HEAD].as_chunks_mut().0
    }

    /// The value for `name` itself, or else for what is below its nearest ancestor that has one.
    pub(crate) fn find(&self, name: &Name) -> Option<u32> {
        if self.index.is_empty() {
            return None;
        }
        name.suffixes().enumerate().find_map(|(depth, wire)| {
            let at = *self.index.find(self.hasher.hash_one(wire), |&at| {
                name_at(&self.bytes, at) == wire
            })?;
            Some(u32::from_ne_bytes(
                self.bytes[at as usize..].as_chunks().0[depth.min(1)],
            ))
            .filter(|&value| value != 0)
        })
    }

    /// Gives back the room for lines that turned out to be no rules.
    pub(crate) fn shrink(&mut self) {
        self.index
            .shrink_to_fit(|&at| self.hasher.hash_one(name_at(&self.bytes, at)));
    }
}

fn name_at(bytes: &[u8], at: u32) -> &[u8] {
    let (head, rest) = bytes[at as usize..].split_at(HEAD);
    &rest[..head[HEAD - 1].into()]
}

impl PartialEq for Names {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Names {}
