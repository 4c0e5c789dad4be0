//! The samples of all tiers as one stream.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};

use super::{Error, FastPath, lock};
use crate::frame::Envelope;
use crate::{Sample, Tap, Transport};

/// The kernel's samples that are taken at once. Its ring holds fewer.
const AT_ONCE: usize = 32_768;

impl FastPath {
    /// Where the control plane leaves its own samples.
    pub fn tap(&self) -> &Arc<Tap> {
        &self.shared.tap
    }

    /// Has every tier sample one exchange in `every`, or with 0 none.
    pub fn set_sampling(&self, every: u32) -> Result<(), Error> {
        self.shared.tap.open(every)?;
        self.xdp
            .as_deref()
            .map_or(Ok(()), |xdp| lock(xdp).update_controls())
    }

    /// Passes the samples that are waiting to `each`.
    pub fn take_samples(&self, mut each: impl FnMut(&Sample)) {
        self.shared.tap.take().for_each(|sample| each(&sample));
        let Some(xdp) = &self.xdp else { return };
        let boot = SystemTime::now()
            - clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        lock(xdp).program.take_samples(AT_ONCE, |time, frame| {
            let Some((envelope, length @ 12..)) = Envelope::open(frame) else {
                return;
            };
            let message = &frame[envelope.message_at()..][..length];
            // The program takes no query that has QR set.
            let is_reply = message[2] & 0x80 != 0;
            let (client, server) = if is_reply {
                (envelope.server(), envelope.client())
            } else {
                (envelope.client(), envelope.server())
            };
            each(&Sample {
                client,
                server,
                transport: Transport::Udp,
                is_reply,
                time: boot + Duration::from_nanos(time),
                message: message.into(),
            });
        });
    }
}
