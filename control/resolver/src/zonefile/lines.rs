//! Splits text into logical lines, which parentheses may continue, and those into words.

use smallvec::SmallVec;

use super::Error;

/// Each as it is written, with its quotes and escapes.
pub(super) type Words<'a> = SmallVec<[&'a str; 8]>;

/// It has at least one word.
pub(super) struct Line<'a> {
    pub(super) number: usize,
    pub(super) is_indented: bool,
    pub(super) words: Words<'a>,
    pub(super) comment: &'a str,
}

pub(super) struct Lines<'a>(std::iter::Zip<std::ops::RangeFrom<usize>, std::str::Lines<'a>>);

impl<'a> Lines<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self((1..).zip(text.lines()))
    }

    fn read(&mut self, number: usize, first: &'a str) -> Result<Line<'a>, Error> {
        let mut line = Line {
            number,
            is_indented: first.starts_with(char::is_whitespace),
            words: Words::new(),
            comment: "",
        };
        let (mut depth, mut next) = (0, (number, first));
        loop {
            line.comment =
                split(next.1, &mut line.words, &mut depth).map_err(|why| Error::at(next.0, why))?;
            if depth == 0 {
                return Ok(line);
            }
            next = (self.0.next()).ok_or_else(|| Error::at(number, "a \"(\" is never closed"))?;
        }
    }
}

impl<'a> Iterator for Lines<'a> {
    type Item = Result<Line<'a>, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (number, text) = self.0.next()?;
            // These are not zone-file comments, but no name starts so, and people do write them.
            let start = text.trim_start();
            if start.starts_with('#') || start.starts_with("//") {
                continue;
            }
            match self.read(number, text) {
                Ok(line) if line.words.is_empty() => {}
                other => return Some(other),
            }
        }
    }
}

/// Adds the words of one physical line, and returns its comment.
fn split<'a>(
    mut rest: &'a str,
    words: &mut Words<'a>,
    depth: &mut usize,
) -> Result<&'a str, &'static str> {
    loop {
        rest = rest.trim_start();
        let length = match rest.as_bytes().first() {
            None | Some(b';') => return Ok(rest),
            Some(b'(') => {
                *depth += 1;
                1
            }
            Some(b')') => {
                *depth = depth.checked_sub(1).ok_or("a \")\" has no \"(\"")?;
                1
            }
            Some(_) => {
                let word = word(rest)?;
                words.push(word);
                word.len()
            }
        };
        rest = &rest[length..];
    }
}

fn word(text: &str) -> Result<&str, &'static str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    for (at, character) in text.char_indices() {
        match character {
            _ if std::mem::take(&mut is_escaped) => {}
            '\\' => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            ';' | '(' | ')' => return Ok(&text[..at]),
            _ if character.is_whitespace() => return Ok(&text[..at]),
            _ => {}
        }
    }
    match is_quoted {
        true => Err("a quote is not closed on its line"),
        false => Ok(text),
    }
}
