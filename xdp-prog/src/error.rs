//! The kernel's refusals, reworded with their likely cause.

use std::error::Error as StdError;
use std::io;

/// Something that the kernel would not do for the XDP program.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct Error {
    action: &'static str,
    cause: String,
}

pub(crate) trait During<T> {
    fn during(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: StdError + 'static> During<T> for Result<T, E> {
    fn during(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|error| Error {
            action,
            cause: explain(&error),
        })
    }
}

fn explain(error: &(dyn StdError + 'static)) -> String {
    let chain = || std::iter::successors(Some(error), |&error| error.source());
    let os_error = chain().find_map(|error| error.downcast_ref::<io::Error>());
    let advice = match os_error.and_then(io::Error::raw_os_error) {
        Some(libc::EPERM) => {
            "this needs root, or CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW"
        }
        Some(libc::EOPNOTSUPP) => "the driver does not support it",
        Some(libc::EBUSY | libc::EEXIST) => "another XDP program is attached there",
        Some(libc::ENOMEM) => "the kernel is short of memory; try a smaller cache.size",
        Some(libc::ERANGE) => "the MTU is too large for the driver's XDP mode",
        _ => {
            return last_lines(
                &chain()
                    .map(|error| error.to_string())
                    .collect::<Vec<_>>()
                    .join(": "),
            );
        }
    };
    format!(
        "{advice} ({})",
        os_error.map(io::Error::to_string).unwrap_or_default()
    )
}

/// The verifier's log runs to megabytes, and its end says what it refused.
fn last_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    match lines[..] {
        [_] => text.to_owned(),
        _ => format!(
            "{} (Shrike needs Linux 5.19 or later)",
            lines[lines.len().saturating_sub(6)..].join("; ")
        ),
    }
}
