//! Gives an outgoing query an ID that an off-path attacker cannot guess.

use std::io;

const HEADER_LEN: usize = 12;

/// A message ID as it is on the wire.
pub(crate) type Id = [u8; 2];

/// Appends `query` to `out` under a fresh ID, and returns that ID.
pub(crate) fn append_with_fresh_id(out: &mut Vec<u8>, query: &[u8]) -> io::Result<Id> {
    if !(HEADER_LEN..=usize::from(u16::MAX)).contains(&query.len()) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("a query has 12 to 65535 bytes, not {}", query.len()),
        ));
    }
    // `rand`'s thread generator is ChaCha seeded by the kernel, which meets RFC 5452 section 9.2.
    let id: Id = rand::random();
    out.extend_from_slice(&id);
    out.extend_from_slice(&query[id.len()..]);
    Ok(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_that_cannot_be_a_message_is_an_error() {
        for len in [0, 1, 11, 65_536] {
            let error = append_with_fresh_id(&mut Vec::new(), &vec![0; len]).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidInput);
        }
    }
}
