//! Writes a command's result as JSON or as text.

use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

/// The result could not be written.
#[derive(Debug, thiserror::Error)]
#[error("cannot write to standard output: {0}")]
pub(super) struct OutputError(io::Error);

impl OutputError {
    pub(super) fn is_closed_pipe(&self) -> bool {
        self.0.kind() == io::ErrorKind::BrokenPipe
    }
}

pub(super) struct Output<'a> {
    writer: &'a mut dyn Write,
    json: bool,
}

impl<'a> Output<'a> {
    pub(super) fn new(writer: &'a mut dyn Write, json: bool) -> Self {
        Self { writer, json }
    }

    /// Prints the whole result.
    pub(super) fn print<T: Serialize + ?Sized>(
        &mut self,
        result: &T,
        as_text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        match self.json {
            true => self.finish(&(serde_json::to_string(result)? + "\n")),
            false => self.finish(&as_text(result)),
        }
    }

    /// Begins a result that is too long to hold.
    pub(super) fn list(&mut self) -> List<'_, 'a> {
        List {
            out: self,
            empty: true,
        }
    }

    fn write(&mut self, text: &str) -> Result<()> {
        Ok(self
            .writer
            .write_all(text.as_bytes())
            .map_err(OutputError)?)
    }

    fn finish(&mut self, text: &str) -> Result<()> {
        self.write(text)?;
        Ok(self.writer.flush().map_err(OutputError)?)
    }
}

/// Items printed as they come. In JSON they form one array, an item to a line.
pub(super) struct List<'o, 'a> {
    out: &'o mut Output<'a>,
    empty: bool,
}

impl List<'_, '_> {
    pub(super) fn push<T: Serialize>(&mut self, item: &T, as_text: fn(&T) -> String) -> Result<()> {
        let first = std::mem::take(&mut self.empty);
        if !self.out.json {
            return self.out.write(&as_text(item));
        }
        self.out.write(if first { "[\n" } else { ",\n" })?;
        self.out.write(&serde_json::to_string(item)?)
    }

    pub(super) fn finish(self, text_if_empty: &str) -> Result<()> {
        self.out.finish(match (self.out.json, self.empty) {
            (true, true) => "[]\n",
            (true, false) => "\n]\n",
            (false, true) => text_if_empty,
            (false, false) => "",
        })
    }
}
