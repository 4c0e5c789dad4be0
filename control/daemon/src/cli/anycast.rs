//! `shrike anycast`: ties one of BIRD's protocols to the daemon's health.
//!
//! It is a process of its own, so that it outlasts a daemon that has crashed or hangs.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use crate::control::{Client, ClientError, Health, Request};
use crate::daemon::service;

/// A daemon that hangs is withdrawn after these two at most.
const PAUSE: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_millis(1500);
/// Good checks in a row before a route is announced, so that a daemon that keeps failing does not flap it.
const RISE: u32 = 3;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// BIRD's control socket
    #[arg(long, value_name = "PATH", default_value = "/run/bird/bird.ctl")]
    bird_socket: PathBuf,
    /// The protocols that hold the routes, each with its prefix in a constant NAME_prefix; may repeat
    #[arg(long, value_name = "NAME", default_value = "shrike4,shrike6", value_delimiter = ',', value_parser = protocol)]
    protocol: Vec<String>,
}

fn protocol(text: &str) -> Result<String, &'static str> {
    let is_plain = !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_plain
        .then(|| text.to_owned())
        .ok_or("a protocol's name has letters, digits and underscores")
}

/// Runs until SIGTERM or SIGINT, and then withdraws the routes.
pub(super) async fn run(args: Args, socket: Option<PathBuf>) -> Result<()> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let (mut announced, mut streak, mut logged) = (None, 0, String::new());
    service::notify("READY=1");
    loop {
        let (obstacle, addresses) = health(socket.as_deref(), announced).map_or_else(
            |error| (Some(error.to_string()), Vec::new()),
            |health| (health.reason, health.addresses),
        );
        streak = if obstacle.is_none() {
            RISE.min(streak + 1)
        } else {
            0
        };
        // This is said each time, since BIRD may have been restarted.
        let told = tell(&args, if streak == RISE { &addresses } else { &[] });
        // A route that cannot be steered may well be as it was.
        announced = told
            .as_ref()
            .ok()
            .map(|routes| !routes.is_empty())
            .or(announced);
        let news = match (told, obstacle) {
            (Err(error), _) => format!(
                "cannot steer BIRD at {}: {error}",
                args.bird_socket.display()
            ),
            (_, Some(reason)) => format!("the route is withdrawn: {reason}"),
            (Ok(routes), _) if !routes.is_empty() => format!("announcing {}", routes.join(" and ")),
            _ if streak == RISE => {
                "the daemon answers on no address of the routes; check server.listen".to_owned()
            }
            _ => logged.clone(),
        };
        if std::mem::replace(&mut logged, news.clone()) != news {
            if announced == Some(true) {
                tracing::info!("{news}")
            } else {
                tracing::warn!("{news}")
            }
        }
        service::notify("WATCHDOG=1");
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            () = sleep(PAUSE) => {}
        }
    }
    tell(&args, &[])
        .map(drop)
        .context("cannot withdraw the route")
}

fn health(socket: Option<&Path>, announced: Option<bool>) -> Result<Health, ClientError> {
    Client::connect_within(socket, PATIENCE)?.call(&Request::Health { announced })
}

/// Enables the protocols whose prefix has one of `served`, and disables the rest. Returns those prefixes.
fn tell(args: &Args, served: &[IpAddr]) -> io::Result<Vec<String>> {
    let mut stream = &UnixStream::connect(&args.bird_socket)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut lines = BufReader::new(stream.take(1 << 16)).lines();
    // A reply ends with a line of four digits and a space. From 8000 on, it is an error.
    let mut ask = |command: String| -> io::Result<Option<String>> {
        stream.write_all(command.as_bytes())?;
        loop {
            let line = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
            match line.as_bytes() {
                [b'8' | b'9', ..] => return Ok(None),
                [b'0'..=b'7', _, _, _] | [b'0'..=b'7', _, _, _, b' ', ..] => {
                    return Ok(Some(line[4..].trim().to_owned()));
                }
                _ => {}
            }
        }
    };
    ask(String::new())?;
    let (mut announced, mut is_any_known) = (Vec::new(), false);
    for name in &args.protocol {
        let prefix =
            ask(format!("eval {name}_prefix\n"))?.and_then(|text| text.parse::<IpNet>().ok());
        let wanted = prefix.filter(|prefix| served.iter().any(|address| prefix.contains(address)));
        let verb = if wanted.is_some() {
            "enable"
        } else {
            "disable"
        };
        // A site with one address family may have removed the other's protocol.
        if ask(format!("{verb} {name}\n"))?.is_some() && prefix.is_some() {
            is_any_known = true;
            announced.extend(wanted.map(|prefix| prefix.to_string()));
        }
    }
    is_any_known.then_some(announced).ok_or_else(|| {
        io::Error::other(
            "it has none of the protocols with a NAME_prefix constant; check --protocol",
        )
    })
}
