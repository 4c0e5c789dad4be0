//! Reads a text file as any editor may have saved it.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use bytesize::ByteSize;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Error;

/// Reads at most `max_bytes` of UTF-8 or UTF-16. The text has no byte-order mark, and `\n` ends
/// its lines.
pub(crate) fn read(path: &Path, max_bytes: u64) -> Result<String, Error> {
    decode(path, read_bytes(path, max_bytes)?)
}

/// The same for a list from elsewhere, whose comments may be in any code page. What is not text
/// spoils only its own line.
pub(crate) fn read_lossy(path: &Path, max_bytes: u64) -> Result<String, Error> {
    Ok(to_text(read_bytes(path, max_bytes)?).0)
}

pub(super) fn read_bytes(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| {
            bytes.reserve_exact(file.metadata()?.len().min(max_bytes) as usize + 1);
            file.take(max_bytes + 1).read_to_end(&mut bytes)
        })
        .map_err(|error| unreadable(path, &error))?;
    if bytes.len() as u64 > max_bytes {
        let limit = ByteSize(max_bytes);
        let message = format!("the file is larger than {limit}; check that it is the right one");
        return Err(Error::in_file(path, message));
    }
    Ok(bytes)
}

fn unreadable(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => "let this user read it",
        _ => "check the path",
    };
    Error::in_file(path, format!("cannot read the file: {error}; {remedy}"))
}

fn decode(path: &Path, bytes: Vec<u8>) -> Result<String, Error> {
    let (text, failed_as) = to_text(bytes);
    let is_flaw = |character| {
        character == '\0' || failed_as.is_some() && character == char::REPLACEMENT_CHARACTER
    };
    let Some(flaw) = text.find(is_flaw) else {
        return Ok(text);
    };
    let message = format!(
        "this is not {} text; save the file as UTF-8",
        failed_as.unwrap_or(UTF_8).name()
    );
    Err(Error::after(path, &text.as_bytes()[..flaw], message))
}

/// The text, and its encoding if the bytes do not fit that. A large file in UTF-8 is not copied.
fn to_text(bytes: Vec<u8>) -> (String, Option<&'static Encoding>) {
    let (encoding, _) = Encoding::for_bom(&bytes).unwrap_or((unmarked_encoding(&bytes), 0));
    let (mut text, has_failed) = match encoding.decode_without_bom_handling(&bytes) {
        (Cow::Owned(text), has_failed) => (text, has_failed),
        (Cow::Borrowed(_), _) => (
            String::from_utf8(bytes).expect("only UTF-8 is borrowed"),
            false,
        ),
    };
    // A tool that adds a mark to a file that has one leaves two.
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    if text.contains('\r') {
        let (mut bytes, mut last) = (text.into_bytes(), 0);
        bytes.retain_mut(|byte| {
            let is_second_half = std::mem::replace(&mut last, *byte) == b'\r' && *byte == b'\n';
            if *byte == b'\r' {
                *byte = b'\n';
            }
            !is_second_half
        });
        text = String::from_utf8(bytes).expect("only ASCII has changed");
    }
    (text, has_failed.then_some(encoding))
}

/// Our files begin with an ASCII character, which in UTF-16 has a zero byte on one side.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=0x7f, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_utf16_and_line_ends_leave_no_trace() {
        for text in ["a é\nb\n", "\u{feff}a é\r\nb\r\n", "a é\rb\r"] {
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes().to_vec(), little, big] {
                assert_eq!(decode(Path::new("f"), bytes).unwrap(), "a é\nb\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_or_binary_data_is_refused_with_its_line() {
        for bytes in [&b"one\r\ncaf\xe9\n"[..], b"one\ntwo\0"] {
            assert_eq!(
                decode(Path::new("f"), bytes.into())
                    .unwrap_err()
                    .to_string(),
                "f:2: this is not UTF-8 text; save the file as UTF-8"
            );
        }
    }

    #[test]
    fn a_file_over_the_limit_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "12345").unwrap();
        assert_eq!(read(file.path(), 5).unwrap(), "12345");
        let error = read(file.path(), 4).unwrap_err().to_string();
        assert!(error.contains("larger than 4 B"), "{error}");
    }
}
