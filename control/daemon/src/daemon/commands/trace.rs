//! `trace`.

use shrike_cache::{Answer, Question};
use shrike_resolver::trace::Step;
use tokio::runtime::Handle;

use super::cache::cache_entry;
use super::{Running, failed};
use crate::control::{ExtendedError, Failure, Trace, TraceStep};

impl Running {
    pub(super) fn trace(&self, question: Question, adotd: Option<u8>) -> Result<Trace, Failure> {
        let trace = Handle::current()
            .block_on(
                self.answers
                    .resolver
                    .trace(question, self.config().adot.mode.desire(adotd)),
            )
            .map_err(|error| failed(format!("cannot make a cache for the trace: {error}")))?;
        let result = trace.result.as_ref();
        Ok(Trace {
            steps: trace.steps.into_iter().map(step).collect(),
            rcode: result
                .map_or_else(|failure| failure.rcode(), Answer::rcode)
                .to_string(),
            secure: result.is_ok_and(Answer::is_secure),
            answer: (result.into_iter().flat_map(Answer::entries))
                .map(|entry| cache_entry(entry))
                .collect(),
            error: result.err().map(|failure| ExtendedError {
                code: failure.info_code(),
                text: failure.text().to_owned(),
            }),
        })
    }
}

fn step(step: Step) -> TraceStep {
    TraceStep {
        at_ms: step.at.as_micros() as f64 / 1e3,
        depth: step.depth,
        event: step.event.to_string(),
        name: step.name.to_string(),
        rtype: step.rtype.to_string(),
        server: step.server.map(|server| server.to_string()),
        transport: step.protocol.map(|protocol| protocol.name().to_owned()),
        rank: step.standing.map(|(rank, _)| rank.to_string()),
        security: step.standing.map(|(_, security)| security.to_string()),
        text: step.text,
    }
}
