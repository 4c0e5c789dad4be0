//! Asks a primary for a zone's serial, and for the zone (RFC 5936), with or without TSIG.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use domain::base::iana::Rcode;
use domain::base::{Message, MessageBuilder};
use domain::rdata::tsig::Time48;
use domain::tsig::{ClientSequence, Key};
use shrike_cache::{Name, Rtype, Source, clock};
use shrike_resolver::limits::ZONE_MEMORY;
use shrike_resolver::{LocalZone, Soa, ZoneBuilder, ZoneRecord};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::config::Tsig;

/// For connecting and for each message, and for a whole transfer.
const PATIENCE: Duration = Duration::from_secs(5);
const TRANSFER_TIME: Duration = Duration::from_secs(600);
/// What a record takes in memory beside its owner and data.
const RECORD_COST: usize = 256;

/// One query, and the messages that answer it.
struct Exchange {
    stream: BufReader<TcpStream>,
    id: u16,
    tsig: Option<ClientSequence<Key>>,
}

pub(super) async fn serial(primary: SocketAddr, zone: &Name, key: Option<&Tsig>) -> Result<u32> {
    let records = Exchange::start(primary, zone, Rtype::SOA, key)
        .await?
        .next(true)
        .await?;
    let soa = records
        .iter()
        .find(|record| record.rtype == Rtype::SOA && record.owner == *zone);
    Ok(soa
        .and_then(|record| Soa::read(&record.data))
        .context("it has no SOA record for the zone")?
        .serial)
}

pub(super) async fn fetch(
    primary: SocketAddr,
    zone: &Name,
    key: Option<&Tsig>,
) -> Result<LocalZone> {
    let transfer = async {
        let mut exchange = Exchange::start(primary, zone, Rtype::AXFR, key).await?;
        let mut builder =
            ZoneBuilder::new(zone.clone(), Source::Transfer(primary.ip()), clock::now());
        let (mut first, mut size) = (None, 0);
        loop {
            for record in exchange.next(false).await? {
                size += RECORD_COST + record.owner.as_wire().len() + record.data.len();
                ensure!(
                    size as u64 <= ZONE_MEMORY,
                    "the zone would take more than {} MiB of memory",
                    ZONE_MEMORY >> 20
                );
                match (&first, record.rtype) {
                    (None, Rtype::SOA) => first = Some(Soa::read(&record.data)),
                    (None, _) => bail!("the transfer does not start with the SOA record"),
                    (Some(first), Rtype::SOA) => {
                        ensure!(
                            *first == Soa::read(&record.data),
                            "the zone changed during the transfer"
                        );
                        exchange
                            .tsig
                            .map_or(Ok(()), ClientSequence::done)
                            .map_err(|error| anyhow!("TSIG: {error}"))?;
                        return Ok(builder);
                    }
                    _ => {}
                }
                builder.add(record).map_err(anyhow::Error::msg)?;
            }
        }
    };
    let builder = timeout(TRANSFER_TIME, transfer)
        .await
        .context("the transfer takes too long")??;
    tokio::task::spawn_blocking(|| builder.finish())
        .await?
        .map_err(anyhow::Error::msg)
}

impl Exchange {
    async fn start(
        primary: SocketAddr,
        zone: &Name,
        rtype: Rtype,
        key: Option<&Tsig>,
    ) -> Result<Self> {
        let (id, mut query) = (rand::random(), MessageBuilder::new_stream_vec().question());
        query.header_mut().set_id(id);
        query.push((domain::base::Name::from_slice(zone.as_wire())?, rtype))?;
        let mut query = query.additional();
        let tsig = key
            .map(|key| ClientSequence::request(key.key(), &mut query, Time48::now()))
            .transpose()?;
        let mut stream = timeout(PATIENCE, TcpStream::connect(primary))
            .await
            .context("no connection in time")??;
        stream.write_all(query.finish().as_stream_slice()).await?;
        Ok(Self {
            stream: BufReader::new(stream),
            id,
            tsig,
        })
    }

    /// The answer section of the next message.
    async fn next(&mut self, needs_authority: bool) -> Result<Vec<ZoneRecord>> {
        let read = async {
            let mut bytes = vec![0; self.stream.read_u16().await?.into()];
            self.stream.read_exact(&mut bytes).await.map(|_| bytes)
        };
        let bytes = timeout(PATIENCE, read)
            .await
            .context("no reply in time")?
            .context("it broke off")?;
        let mut message =
            Message::from_octets(bytes).map_err(|_| anyhow!("a message is too short"))?;
        let header = message.header();
        ensure!(
            header.qr() && header.id() == self.id,
            "a message is no reply to the query"
        );
        match header.rcode() {
            Rcode::NOERROR => {}
            rcode => bail!(
                "it answered {rcode}; check that it has the zone, and allows this host and TSIG key to transfer it"
            ),
        }
        if let Some(tsig) = &mut self.tsig {
            tsig.answer(&mut message, Time48::now())
                .map_err(|error| anyhow!("TSIG: {error}"))?;
        }
        ensure!(
            header.aa() || !needs_authority,
            "it is not authoritative for the zone"
        );
        let records =
            ZoneRecord::in_answer(message.as_slice()).filter(|records| !records.is_empty());
        records.context("a message is empty or malformed")
    }
}
