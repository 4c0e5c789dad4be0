//! Plays a scenario's steps as the resolver's client.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use domain::base::Message;
use shrike_cache::{Cache, Rendered};
use shrike_fastpath::{Ede, Query, Reply, Request};
use shrike_resolver::{Asker, Clock, Outcome, Resolver};
use tokio::sync::oneshot;

use super::Fault;
use super::entry::{Entry, message_text, question_text};
use super::scenario::{Scenario, Step};
use super::stage::Stage;

const CACHE_SIZE: usize = 4 << 20;

/// The last reply, and the reason if it reports a failure.
type Answered = (Vec<u8>, Option<&'static str>);

/// Runs a scenario once, and says why it failed if it did.
pub(super) fn play(
    scenario: &Arc<Scenario>,
    minimisation: bool,
    verbose: bool,
) -> Result<Option<Fault>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()?;
    let cache = Arc::new(Cache::new(CACHE_SIZE)?);
    Ok(runtime.block_on(async {
        let stage = Stage::new(Arc::clone(scenario), verbose);
        let resolver = Resolver::new(stage, cache, scenario.settings.resolver(minimisation));
        let mut last = None;
        for (number, step) in &scenario.steps {
            resolver.environment().state().step = *number;
            if let Err(error) = play_step(&resolver, step, &mut last, verbose).await {
                let unprovided = resolver.environment().state().unprovided.take();
                let also =
                    unprovided.map_or(String::new(), |query| format!("; no entry at {query}"));
                return Some(Fault::WrongAnswer(format!(
                    "step {number}: {error:#}{also}"
                )));
            }
        }
        if resolver.environment().has_unused_entry() {
            return Some(Fault::WrongAnswer(
                "a mandatory entry was never asked for".to_owned(),
            ));
        }
        resolver
            .environment()
            .state()
            .unprovided
            .take()
            .map(Fault::NoEntry)
    }))
}

async fn play_step(
    resolver: &Arc<Resolver<Stage>>,
    step: &Step,
    last: &mut Option<Answered>,
    verbose: bool,
) -> Result<()> {
    match step {
        Step::Query(entry) => {
            let (reply, _) = last.insert(ask(resolver, entry).await?);
            resolver.environment().state().recent.clear();
            if verbose {
                let reply = Message::from_octets(&reply[..])?;
                eprintln!("{}: {}", question_text(&reply), message_text(&reply));
            }
        }
        Step::CheckAnswer(entry) => {
            let (reply, reason) = last.as_ref().context("no query has been sent")?;
            let reason = reason.map_or(String::new(), |reason| format!(" ({reason})"));
            entry
                .check(&Message::from_octets(reply)?.for_slice_ref())
                .map_err(|error| anyhow!("{error}{reason}"))?;
        }
        Step::TimePasses(time) => tokio::time::sleep(*time).await,
        Step::CheckOutQuery(entry) => {
            for query in std::mem::take(&mut resolver.environment().state().recent) {
                entry
                    .check(&Message::from_octets(&query[..])?)
                    .context("a query after the answer")?;
            }
        }
        // The stage sends it when its query comes.
        Step::Reply(_) => {}
    }
    Ok(())
}

/// Takes a query through the same parser and writer as the daemon does.
async fn ask(resolver: &Arc<Resolver<Stage>>, entry: &Entry) -> Result<Answered> {
    let message = entry.query();
    let (query, rejection) = Query::parse(&message)
        .map_err(|reason| anyhow!("the query is dropped as {}", reason.name()))?;
    let request = Request::new(query, 0, &message);
    let write = |reply: &Reply<'_>| request.message(reply, u16::MAX.into());
    if let Some(rejection) = rejection {
        return Ok((write(&rejection), None));
    }
    let (key, (sender, receiver)) = (request.key(), oneshot::channel());
    let deliver = |outcome: &Outcome| drop(sender.send(outcome.clone()));
    resolver.resolve(
        key.question(),
        Asker {
            address: Ipv4Addr::LOCALHOST.into(),
            recursive: query.recursion_desired(),
            adotd: None,
        },
        deliver,
    );
    Ok(match receiver.await? {
        Outcome::Fresh(answer) | Outcome::Stale(answer) | Outcome::Partial(answer) => {
            let rendered = Rendered::new(
                &answer,
                &key.question().name,
                key.dnssec_ok(),
                resolver.environment().seconds(),
                0,
            );
            (write(&Reply::answer(rendered.body())), None)
        }
        Outcome::Failed(failure) => {
            let error = Reply::error(
                failure.rcode().into(),
                Ede::new(failure.info_code(), failure.text()),
            );
            (write(&error), Some(failure.text()))
        }
    })
}
