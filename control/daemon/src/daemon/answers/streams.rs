//! The way in for clients on streams, encrypted or not.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use shrike_fastpath::{Action, Counters, Dropped, Reply, Request, Transport};
use shrike_transport::stream::{Answer, Handler};
use shrike_transport::wire;
use tokio::sync::oneshot;

use super::{Answers, Back};

/// The handler of one listener.
pub(in crate::daemon) struct Streams {
    answers: Arc<Answers>,
    transport: Transport,
    address: SocketAddr,
}

/// A query whose connection waits for the reply.
pub(super) struct Waiting {
    pub(super) request: Request,
    pub(super) client: IpAddr,
    received: Instant,
    sender: oneshot::Sender<Vec<u8>>,
}

impl Waiting {
    pub(super) fn reply(self, reply: &Reply<'_>, counters: &Counters) {
        counters.answered(1, self.received.elapsed());
        counters.marked(reply.mark());
        // The receiver is gone only at exit.
        let _ = self
            .sender
            .send(self.request.message(reply, usize::from(u16::MAX)));
    }
}

impl Streams {
    pub(in crate::daemon) fn new(
        answers: &Arc<Answers>,
        transport: Transport,
        address: SocketAddr,
    ) -> Arc<Self> {
        Arc::new(Self {
            answers: Arc::clone(answers),
            transport,
            address,
        })
    }

    /// The last step for the reply to `message`.
    fn finisher(
        &self,
        message: &[u8],
        peer: SocketAddr,
    ) -> impl FnOnce(Vec<u8>) -> Vec<u8> + use<> {
        let (tap, ends, transport) = (
            self.answers.fast_path.tap(),
            (peer, self.address),
            self.transport,
        );
        let tap = tap
            .picks()
            .then(|| Arc::clone(tap))
            .inspect(|tap| tap.add(ends, transport, false, message));
        // A client that asks for our resolver-id gets it, on streams alone.
        let own = self
            .answers
            .own
            .confirmed
            .load()
            .as_ref()
            .filter(|own| wire::has_option(message, own.0))
            .cloned();
        move |mut reply| {
            own.inspect(|own| wire::add_option(&mut reply, own.0, own.1.as_bytes()));
            tap.inspect(|tap| tap.add(ends, transport, true, &reply));
            reply
        }
    }
}

impl Handler for Streams {
    fn admit(&self, peer: SocketAddr) -> bool {
        self.answers.fast_path.group(peer.ip()).is_some()
    }

    fn answer(&self, mut message: Vec<u8>, peer: SocketAddr) -> Answer {
        let (answers, received, finish) =
            (&self.answers, Instant::now(), self.finisher(&message, peer));
        let counters = answers.fast_path.control_counters();
        counters.received(1);
        let reply = match answers.fast_path.answer_stream(&mut message, peer) {
            Action::Reply { refresh, mark, .. } => {
                if let Some((query, group)) = refresh {
                    answers.refresh(Request::new(query, group, &message));
                }
                counters.marked(mark);
                Ok(message)
            }
            Action::Miss(query, group) => {
                let (sender, receiver) = oneshot::channel();
                answers.resolve(Back::Stream(Waiting {
                    request: Request::new(query, group, &message),
                    client: peer.ip(),
                    received,
                    sender,
                }));
                return Answer::Later(Box::pin(async { receiver.await.ok().map(finish) }));
            }
            Action::Notify(..) => answers.notify(message, peer.ip()).ok_or(Dropped::Malformed),
            Action::Drop(reason) => Err(reason),
        };
        match reply {
            Ok(reply) => {
                counters.answered(1, received.elapsed());
                Answer::Now(finish(reply))
            }
            Err(reason) => {
                counters.dropped(reason);
                Answer::None
            }
        }
    }

    fn unframed(&self, _: SocketAddr) {
        let counters = self.answers.fast_path.control_counters();
        counters.received(1);
        counters.dropped(Dropped::Malformed);
    }
}
