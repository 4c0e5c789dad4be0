//! Domain names as cache keys.

use std::borrow::Borrow;
use std::fmt::{self, Write};
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use domain::base::ToName;
use smallvec::SmallVec;

const MAX_NAME: usize = 255;
const MAX_LABEL: usize = 63;

/// An absolute name in lower-case, uncompressed wire form, so equal names are equal bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Name(SmallVec<[u8; 40]>);

/// Why text is not a domain name.
#[derive(Debug, thiserror::Error)]
#[error("{text:?} is not a domain name: {reason}")]
pub struct NameError {
    text: String,
    reason: String,
}

impl Name {
    /// The root, ".".
    pub fn root() -> Self {
        Self(SmallVec::from_slice(&[0]))
    }

    /// Reads the uncompressed name that `wire` starts with, in any letter case.
    pub fn from_wire(wire: &[u8]) -> Option<Self> {
        let mut bytes = SmallVec::from_slice(&wire[..Self::measure(wire)?]);
        // Length octets are below 'A', so they survive this.
        bytes.make_ascii_lowercase();
        Some(Self(bytes))
    }

    /// Copies a name that the `domain` crate has checked.
    pub fn from_parsed(name: &impl ToName) -> Self {
        let mut bytes = SmallVec::new();
        for label in name.iter_labels() {
            bytes.push(label.len() as u8);
            bytes.extend_from_slice(label.as_slice());
        }
        bytes.make_ascii_lowercase();
        Self(bytes)
    }

    /// Takes bytes that came from [`Name::as_wire`].
    pub(crate) fn from_stored(wire: &[u8]) -> Self {
        Self(SmallVec::from_slice(wire))
    }

    /// The length of the uncompressed name that `wire` starts with.
    #[inline]
    pub fn measure(wire: &[u8]) -> Option<usize> {
        let mut end = 0;
        while end < MAX_NAME {
            match usize::from(*wire.get(end)?) {
                0 => return Some(end + 1),
                label @ 1..=MAX_LABEL => end += 1 + label,
                _ => return None,
            }
        }
        None
    }

    /// The wire form, root label included.
    pub fn as_wire(&self) -> &[u8] {
        &self.0
    }

    /// Whether this is the root.
    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    /// The wire forms of this name and each ancestor, ending with the root.
    pub fn suffixes(&self) -> impl Iterator<Item = &[u8]> {
        suffixes(&self.0)
    }

    /// This name and each ancestor, ending with the root.
    pub fn ancestors(&self) -> impl Iterator<Item = Name> {
        self.suffixes().map(Self::from_stored)
    }

    /// The number of labels, without the root's.
    pub fn labels(&self) -> usize {
        self.suffixes().count() - 1
    }

    /// The leftmost label, which is empty for the root.
    pub fn first_label(&self) -> &[u8] {
        &self.0[1..=usize::from(self.0[0])]
    }

    /// The name above, or the root itself.
    pub fn parent(&self) -> Name {
        Self::from_stored(self.suffixes().nth(1).unwrap_or(&self.0))
    }

    /// The ancestor with this many labels, or this name if it has no more.
    pub fn ancestor(&self, labels: usize) -> Name {
        let suffix = self.suffixes().nth(self.labels().saturating_sub(labels));
        Self::from_stored(suffix.unwrap_or(&self.0))
    }

    /// `label` in front of this name. `None` if that is not a valid name.
    pub fn child(&self, label: &[u8]) -> Option<Name> {
        let mut bytes = SmallVec::<[u8; 64]>::new();
        bytes.push(u8::try_from(label.len()).ok().filter(|&len| len > 0)?);
        bytes.extend_from_slice(label);
        bytes.extend_from_slice(&self.0);
        Self::from_wire(&bytes)
    }

    /// Whether this name is `zone` or lies below it.
    pub fn is_within(&self, zone: &Name) -> bool {
        self.suffixes().any(|suffix| suffix == zone.as_wire())
    }

    /// Whether this name lies strictly below `zone`.
    pub fn is_below(&self, zone: &Name) -> bool {
        self.0.len() > zone.0.len() && self.is_within(zone)
    }

    /// This name with its ancestor `old` replaced by `new`, as DNAME does (RFC 6672 section 2.2).
    /// `None` if `old` is not above it or the result is too long.
    pub fn rebase(&self, old: &Name, new: &Name) -> Option<Name> {
        if !self.is_below(old) {
            return None;
        }
        let mut bytes = SmallVec::from_slice(&self.0[..self.0.len() - old.0.len()]);
        bytes.extend_from_slice(&new.0);
        (bytes.len() <= MAX_NAME).then_some(Self(bytes))
    }
}

/// Each suffix of a well-formed wire name that starts at a label, longest first.
pub(crate) fn suffixes(wire: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(wire), |rest| match rest[0] {
        0 => None,
        label => Some(&rest[1 + usize::from(label)..]),
    })
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_wire().hash(state);
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let refuse = |reason: String| NameError {
            text: text.to_owned(),
            reason,
        };
        if !text.is_ascii() {
            return Err(refuse("write it in its ASCII (xn--) form".to_owned()));
        }
        if text.contains(' ') && !text.contains("\\ ") {
            return Err(refuse("it contains a space".to_owned()));
        }
        domain::base::Name::<Vec<u8>>::from_str(text)
            .map(|name| Self::from_parsed(&name))
            .map_err(|error| refuse(error.to_string()))
    }
}

/// Zone-file form with the trailing dot. Whatever could be taken for syntax is escaped.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::with_capacity(self.0.len());
        for suffix in self.suffixes().filter(|suffix| suffix[0] != 0) {
            for &byte in &suffix[1..=usize::from(suffix[0])] {
                match byte {
                    b'.' | b'\\' | b'"' | b';' | b'(' | b')' | b'@' | b'$' => {
                        write!(text, "\\{}", char::from(byte))?;
                    }
                    b'!'..=b'~' => text.push(char::from(byte)),
                    _ => write!(text, "\\{byte:03}")?,
                }
            }
            text.push('.');
        }
        f.pad(if self.is_root() { "." } else { &text })
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::samples::name;

    #[test]
    fn letter_case_and_the_trailing_dot_do_not_matter() {
        assert_eq!(name("ExAmPlE.oRg"), name("example.org."));
        assert_eq!(name(".").to_string(), ".");
    }

    #[test]
    fn a_zone_matches_whole_labels_only() {
        assert!(name("a.example.org").is_within(&name("example.org")));
        assert!(name("example.org").is_within(&Name::root()));
        assert!(!name("badexample.org").is_within(&name("example.org")));
        assert!(!name("x\\007example.org").is_within(&name("example.org")));
    }

    #[test]
    fn a_name_is_at_most_255_bytes() {
        let mut wire = [[1, b'a']; 127].concat();
        wire.push(0);
        assert_eq!(Name::measure(&wire), Some(255));
        wire.splice(..2, [2, b'a', b'a']);
        assert_eq!(Name::measure(&wire), None);
    }

    #[test]
    fn a_name_knows_its_relatives() {
        let www = name("www.example.org");
        assert_eq!((www.labels(), www.first_label()), (3, &b"www"[..]));
        assert_eq!(
            (www.ancestor(1), www.ancestor(4)),
            (name("org"), www.clone())
        );
        assert_eq!(www.parent().child(b"WWW"), Some(www.clone()));
        assert_eq!((www.child(b""), www.child(&[b'a'; 64])), (None, None));
        assert_eq!(Name::root().parent(), Name::root());
    }

    #[test]
    fn rebasing_swaps_a_proper_ancestor() {
        let (old, new) = (name("old.test"), name("new.example"));
        assert_eq!(
            name("a.old.test").rebase(&old, &new),
            Some(name("a.new.example"))
        );
        assert_eq!(old.rebase(&old, &new), None);
    }

    proptest! {
        #[test]
        fn any_label_prints_as_plain_text_and_reads_back(
            label in prop::collection::vec(any::<u8>(), 1..=63),
        ) {
            let original = Name::from_wire(&[&[label.len() as u8], &label[..], &[0]].concat()).unwrap();
            let text = original.to_string();
            prop_assert!(text.bytes().all(|byte| byte.is_ascii_graphic()));
            prop_assert_eq!(name(&text), original);
        }
    }
}
