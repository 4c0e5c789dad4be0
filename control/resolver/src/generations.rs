//! A map that forgets what has not been used of late.

use std::collections::HashMap;
use std::hash::Hash;

/// Two generations, of which the older goes when the newer is full. That bounds the memory at a
/// constant cost for each insertion.
pub(crate) struct Generations<K, V, const CAPACITY: usize> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
}

impl<K, V, const CAPACITY: usize> Default for Generations<K, V, CAPACITY> {
    fn default() -> Self {
        Self {
            newer: HashMap::new(),
            older: HashMap::new(),
        }
    }
}

impl<K: Eq + Hash, V, const CAPACITY: usize> Generations<K, V, CAPACITY> {
    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    /// The value for `key`, which is made if there is none, and kept for longer if there is.
    pub(crate) fn keep(&mut self, key: K, make: impl FnOnce() -> V) -> V
    where
        V: Clone,
    {
        if let Some(value) = self.newer.get(&key) {
            return value.clone();
        }
        let value = self.older.remove(&key).unwrap_or_else(make);
        self.insert(key, value.clone());
        value
    }

    pub(crate) fn insert(&mut self, key: K, value: V) {
        if self.newer.len() >= CAPACITY / 2 {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(key, value);
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        let older = self.older.remove(key);
        self.newer.remove(key).or(older)
    }

    pub(crate) fn retain(&mut self, keeps: impl Fn(&K) -> bool) {
        self.newer.retain(|key, _| keeps(key));
        self.older.retain(|key, _| keeps(key));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.newer.is_empty() && self.older.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_recent_or_in_use_is_kept() {
        let mut map = Generations::<u32, u32, 8>::default();
        for key in 1..100 {
            map.insert(key, key);
            assert_eq!(map.keep(0, || key), 1);
        }
        assert!(map.newer.len() + map.older.len() <= 8);
        assert_eq!((map.get(&1), map.get(&99)), (None, Some(&99)));
    }
}
