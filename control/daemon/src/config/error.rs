//! A mistake in the configuration, and where it is.

use std::fmt::Display;
use std::path::Path;

use shrike_resolver::zonefile;

/// Why a configuration was refused. It ends a command with exit code 2.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    /// An error whose message names its own place.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    pub(super) fn in_file(path: &Path, message: impl Display) -> Self {
        Self(format!("{}: {message}", path.display()))
    }

    /// An error in a file of records.
    pub(crate) fn in_records(path: &Path, error: &zonefile::Error) -> Self {
        match error.line {
            Some(line) => Self(format!("{}:{line}: {error}", path.display())),
            None => Self::in_file(path, error),
        }
    }

    /// An error on the line of `path` that follows the text `before`.
    pub(super) fn after(path: &Path, before: &[u8], message: impl Display) -> Self {
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        Self(format!("{}:{line}: {message}", path.display()))
    }
}
