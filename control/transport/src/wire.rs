//! The little that transports need to know of a message.

const HEADER: usize = 12;
const TYPE_OPT: u16 = 41;
const OPTION_KEEPALIVE: u16 = 11;
const OPTION_PADDING: u16 = 12;

/// RFC 8467 section 4.1.
pub(crate) const QUERY_BLOCK: usize = 128;
pub(crate) const REPLY_BLOCK: usize = 468;

struct Record {
    rtype: u16,
    ttl: u32,
    data: std::ops::Range<usize>,
}

/// Pads a message that ends in its OPT record to a multiple of `block`. Others stay as they are.
pub(crate) fn pad(message: &mut Vec<u8>, block: usize) {
    let length = (message.len() + 4)
        .next_multiple_of(block)
        .min(u16::MAX.into());
    if let Some(zeros) = length.checked_sub(message.len() + 4) {
        add_option(message, OPTION_PADDING, &[0; REPLY_BLOCK][..zeros]);
    }
}

/// Adds an option to a message that ends in its OPT record and has room. Others stay as they are.
pub fn add_option(message: &mut Vec<u8>, code: u16, data: &[u8]) {
    let length = message.len() + 4 + data.len();
    let is_open = |opt: &Record| {
        opt.rtype == TYPE_OPT && opt.data.end == message.len() && length <= u16::MAX.into()
    };
    let Some(start) = records(message)
        .last()
        .filter(is_open)
        .map(|opt| opt.data.start)
    else {
        return;
    };
    message.extend(
        [code, data.len() as u16]
            .map(u16::to_be_bytes)
            .as_flattened(),
    );
    message.extend_from_slice(data);
    message[start - 2..start].copy_from_slice(&((length - start) as u16).to_be_bytes());
}

/// The lowest TTL, or zero if there is no record.
pub(crate) fn lifetime(message: &[u8]) -> u32 {
    let data = records(message).filter(|record| record.rtype != TYPE_OPT);
    data.map(|record| record.ttl).min().unwrap_or(0)
}

/// Whether it has the option of RFC 7828, which DoQ forbids.
pub(crate) fn has_keepalive(message: &[u8]) -> bool {
    has_option(message, OPTION_KEEPALIVE)
}

/// Whether it has an EDNS option with this code.
pub fn has_option(message: &[u8], code: u16) -> bool {
    records(message)
        .filter(|record| record.rtype == TYPE_OPT)
        .any(|opt| {
            let options = &message[opt.data];
            let next = |&at: &usize| Some(at + 4 + usize::from(word(options, at + 2)?));
            std::iter::successors(Some(0), next).any(|at| word(options, at) == Some(code))
        })
}

/// The message behind its length field.
pub(crate) fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

/// The message, if `bytes` are exactly one with its length field.
pub(crate) fn unframed(mut bytes: Vec<u8>) -> Option<Vec<u8>> {
    (usize::from(word(&bytes, 0)?) + 2 == bytes.len()).then(|| bytes.split_off(2))
}

/// The records of all sections, as far as they are whole.
fn records(message: &[u8]) -> impl Iterator<Item = Record> {
    let count = |index: usize| usize::from(word(message, 4 + 2 * index).unwrap_or(0));
    let mut next = (0..count(0)).try_fold(HEADER, |at, _| Some(after_name(message, at)? + 4));
    (0..count(1) + count(2) + count(3)).map_while(move |_| {
        let fields = after_name(message, next?)?;
        let data = fields + 10..fields + 10 + usize::from(word(message, fields + 8)?);
        message.get(data.clone())?;
        next = Some(data.end);
        Some(Record {
            rtype: word(message, fields)?,
            ttl: u32::from_be_bytes(*message[fields + 4..].first_chunk()?),
            data,
        })
    })
}

fn after_name(message: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *message.get(at)? {
            0 => return Some(at + 1),
            0xc0.. => return Some(at + 2),
            label => at += 1 + usize::from(label),
        }
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLY: &[u8] = b"\0\0\x80\0\0\x01\0\x01\0\0\0\x01\x01a\0\0\x01\0\x01\
        \xc0\x0c\0\x01\0\x01\0\0\0\x3c\0\x04\xc0\0\x02\x01\0\0\x29\x04\xd0\0\0\0\0\0\0";

    #[test]
    fn padding_fills_the_block_and_leaves_the_message_whole() {
        let mut message = REPLY.to_vec();
        pad(&mut message, REPLY_BLOCK);
        assert_eq!(records(&message).last().unwrap().data.end, REPLY_BLOCK);
        assert_eq!((message.len(), lifetime(&message)), (REPLY_BLOCK, 60));
        assert!(!has_keepalive(&message));
    }

    #[test]
    fn a_message_that_is_cut_anywhere_is_left_alone() {
        for length in 0..REPLY.len() {
            let mut message = REPLY[..length].to_vec();
            pad(&mut message, QUERY_BLOCK);
            assert!(message.len() == length && !has_keepalive(&message));
        }
    }
}
