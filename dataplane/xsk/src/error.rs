//! Why a socket could not be opened, in words that an operator can act on.

use std::io;

/// A failure to open an AF_XDP socket.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot open an AF_XDP socket on {interface} queue {queue}: {cause} while {step}; {}",
    self.remedy()
)]
pub struct Error {
    pub(crate) interface: String,
    pub(crate) queue: u32,
    pub(crate) step: Step,
    pub(crate) cause: io::Error,
}

/// The same error number means different things at different steps.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Step {
    #[error("checking the options")]
    Options,
    #[error("registering its memory")]
    Memory,
    #[error("binding it")]
    Bind,
    #[error("turning on busy-polling")]
    BusyPoll,
}

impl Error {
    /// The operating system's error number, if the failure came from there.
    pub fn raw_os_error(&self) -> Option<i32> {
        self.cause.raw_os_error()
    }

    fn remedy(&self) -> &'static str {
        match (self.step, self.raw_os_error()) {
            (Step::Options, _) => "use a power of two from 64 to 65536 as the number of frames",
            (Step::BusyPoll, _) => "busy-polling needs Linux 5.11 and CAP_NET_ADMIN",
            (_, Some(libc::EPERM | libc::EACCES)) => "run as root or grant CAP_NET_RAW",
            (_, Some(libc::EAFNOSUPPORT)) => "use a kernel built with CONFIG_XDP_SOCKETS",
            (Step::Memory, _) => "raise the memlock limit (ulimit -l) or grant CAP_IPC_LOCK",
            (_, Some(libc::EBUSY)) => "stop the other program that has a socket on this queue",
            (_, Some(libc::ENODEV | libc::ENXIO)) => "check the name with `ip link`",
            (_, Some(libc::EINVAL)) => "check with `ethtool -l` that the queue exists",
            _ => "the kernel log may give the driver's reason",
        }
    }
}
