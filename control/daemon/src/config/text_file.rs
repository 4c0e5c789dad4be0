//! Reads a text file as any editor may have saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use bytesize::ByteSize;
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Error;

/// Reads at most `max_bytes` of UTF-8 or UTF-16. The text has no byte-order mark, and `\n` ends
/// its lines.
pub(crate) fn read(path: &Path, max_bytes: u64) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(path, &error))?;
    if bytes.len() as u64 > max_bytes {
        let limit = ByteSize(max_bytes);
        let message = format!("the file is larger than {limit}; check that it is the right one");
        return Err(Error::in_file(path, message));
    }
    decode(path, &bytes)
}

fn unreadable(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => "let this user read it",
        _ => "check the path",
    };
    Error::in_file(path, format!("cannot read the file: {error}; {remedy}"))
}

fn decode(path: &Path, bytes: &[u8]) -> Result<String, Error> {
    let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or((unmarked_encoding(bytes), 0));
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or_default());
    let (result, _) =
        decoder.decode_to_string_without_replacement(&bytes[mark_len..], &mut text, true);
    // A tool that adds a mark to a file that has one leaves two.
    let text = (text.trim_start_matches('\u{feff}'))
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let valid = text.find('\0').unwrap_or(text.len());
    if result != DecoderResult::InputEmpty || valid < text.len() {
        let message = format!(
            "this is not {} text; save the file as UTF-8",
            encoding.name()
        );
        return Err(Error::after(path, &text.as_bytes()[..valid], message));
    }
    Ok(text)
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
                assert_eq!(decode(Path::new("f"), &bytes).unwrap(), "a é\nb\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_or_binary_data_is_refused_with_its_line() {
        for bytes in [&b"one\r\ncaf\xe9\n"[..], b"one\ntwo\0"] {
            assert_eq!(
                decode(Path::new("f"), bytes).unwrap_err().to_string(),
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
