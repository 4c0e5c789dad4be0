//! Force, where a forwarder does the iterating.

use futures_util::future::join_all;
use shrike_cache::{Name, Question, Rtype};

use super::{Desire, Mode, Obstacle};
use crate::ask::{Candidates, Server, Servers};
use crate::message::Reply;
use crate::work::{Purpose, Task, Work, lock};
use crate::{Environment, Failure};

impl<E: Environment> Work<'_, E> {
    /// Those of `servers` that are encrypted and offer ADoT. One that has not said so yet is asked for
    /// the top of `zone` first, since the name itself must not reach it before.
    pub(crate) async fn those_with_adot(
        &self,
        zone: &Name,
        mut servers: Servers,
    ) -> Result<Servers, Failure> {
        servers.retain(|server| {
            server.protocol.channel().is_some() && self.setup.settings.adot.mode != Mode::Never
        });
        let offers = |server: &Server| *lock(&server.offers_adot);
        if !servers.iter().any(|server| offers(server)) {
            let question = Question {
                name: zone.clone(),
                rtype: Rtype::SOA,
                checking_disabled: true,
            };
            let task = Task {
                question,
                purpose: Purpose::Probe,
                desire: Desire::IfAvailable,
            };
            let work = self.nested(&task)?;
            let enquire = |server| {
                let candidates = Candidates {
                    known: [server].into_iter().collect(),
                    unresolved: Vec::new(),
                    avoid: &[],
                };
                work.ask(candidates, &task.question, |_, _| Ok(()))
            };
            join_all(servers.iter().cloned().map(enquire)).await;
        }
        servers.retain(|server| offers(server));
        (!servers.is_empty())
            .then_some(servers)
            .ok_or(Failure::Adot(Obstacle::NotOffered))
    }

    /// Notes what a forwarder's reply to ADOTD offers.
    pub(crate) fn note_offer(&self, server: &Server, reply: &Reply) -> Result<(), Failure> {
        let offers = matches!(
            reply.option(self.setup.settings.adot.codes.adota),
            Some([1 | 2])
        );
        *lock(&server.offers_adot) = offers;
        (offers || self.task.desire != Desire::Force)
            .then_some(())
            .ok_or(Failure::Adot(Obstacle::NotOffered))
    }
}
