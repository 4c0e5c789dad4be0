//! `shrike top`.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Cell, RenderDirection, Row, Sparkline, Table};
use ratatui::{DefaultTerminal, Frame, Terminal};

use super::ask;
use super::output::Output;
use super::table::escape;
use crate::control::{Request, Top, UpstreamState};

const POLL: Duration = Duration::from_millis(250);
/// The seconds of history that the widest terminal shows.
const HISTORY: usize = 500;
/// Without a terminal, one view is printed after this many seconds, in this size.
const ONCE: (u64, u16, u16) = (2, 100, 30);

pub(super) fn run(socket: Option<&Path>, json: bool, out: &mut Output<'_>) -> Result<()> {
    let mut top: Top = ask(socket, &Request::Top {})?;
    if !json && io::stdout().is_terminal() && io::stdin().is_terminal() {
        let result = watch(&mut ratatui::try_init()?, socket);
        ratatui::restore();
        return result;
    }
    while top.seconds < ONCE.0 {
        std::thread::sleep(POLL);
        top = ask(socket, &Request::Top {})?;
    }
    let mut terminal = Terminal::new(ratatui::backend::TestBackend::new(ONCE.1, ONCE.2))?;
    let screen = terminal
        .draw(|frame| draw(frame, &top, &[total(&top) as u64].into(), ""))?
        .buffer;
    let lines = screen
        .content
        .chunks(ONCE.1.into())
        .map(|line| line.iter().map(|cell| cell.symbol()).collect::<String>() + "\n");
    out.print(&top, |_| lines.collect())
}

fn watch(terminal: &mut DefaultTerminal, socket: Option<&Path>) -> Result<()> {
    let (mut top, mut history) = (Top::default(), VecDeque::new());
    loop {
        // The view stays up across a restart of the daemon.
        let note = ask::<Top>(socket, &Request::Top {}).map_or(
            "the daemon does not answer; q quits",
            |new| {
                if new.seconds != top.seconds {
                    history.push_front(total(&new) as u64);
                    history.truncate(HISTORY);
                }
                top = new;
                "q quits"
            },
        );
        terminal.draw(|frame| draw(frame, &top, &history, note))?;
        let due = Instant::now() + POLL;
        while event::poll(due.saturating_duration_since(Instant::now()))? {
            if let Event::Key(key) = event::read()?
                && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                    || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
            {
                return Ok(());
            }
        }
    }
}

fn total(top: &Top) -> f64 {
    top.answered
        .values()
        .fold(top.dropped, |sum, rate| sum + rate)
}

fn draw(frame: &mut Frame<'_>, top: &Top, history: &VecDeque<u64>, note: &str) {
    let upstreams = if top.upstreams.is_empty() {
        0
    } else {
        top.upstreams.len().min(6) as u16 + 3
    };
    let [head, rates, busiest, servers] =
        Layout::vertical([Length(1), Length(7), Fill(1), Length(upstreams)]).areas(frame.area());
    let [tiers, graph] = Layout::horizontal([Length(46), Fill(1)]).areas(rates);
    let [names, clients] = Layout::horizontal([Fill(3), Fill(2)]).areas(busiest);
    let hits = top.hit_rate.map_or("-".to_owned(), percent);
    let summary = format!(
        "  {:.0} queries/s   fast-path hits {hits}   blocked {:.0}/s   dropped {:.0}/s   ",
        total(top),
        top.blocked,
        top.dropped
    );
    frame.render_widget(
        Line::from(vec![
            " Shrike ".bold().reversed(),
            summary.into(),
            note.dim(),
        ]),
        head,
    );

    let rows = ["kernel", "af-xdp", "socket", "control"].map(|tier| {
        let times = top
            .latency
            .get(tier)
            .map_or(["-"; 2].map(str::to_owned), |times| {
                [times.p50_us, times.p99_us].map(time)
            });
        row(
            [
                tier.to_owned(),
                format!("{:.0}", top.answered.get(tier).unwrap_or(&0.0)),
            ]
            .into_iter()
            .chain(times),
            1,
        )
    });
    frame.render_widget(
        table(
            "Tiers",
            &["TIER", "REPLIES/S", "P50", "P99"],
            &[Fill(1), Length(10), Length(10), Length(10)],
            1,
            rows,
        ),
        tiers,
    );
    let title = format!(" Queries/s, peak {} ", history.iter().max().unwrap_or(&0));
    frame.render_widget(
        Sparkline::default()
            .data(history)
            .direction(RenderDirection::RightToLeft)
            .fg(Color::Cyan)
            .block(Block::bordered().title(title)),
        graph,
    );

    for (title, column, shares, area) in [
        (
            format!("Names, sampled 1 in {}", top.sampling),
            "NAME",
            &top.names,
            names,
        ),
        ("Clients".to_owned(), "CLIENT", &top.clients, clients),
    ] {
        let rows = shares
            .iter()
            .map(|(key, share)| row([key.clone(), percent(*share)], 1));
        frame.render_widget(
            table(&title, &[column, "SHARE"], &[Fill(1), Length(7)], 1, rows),
            area,
        );
    }

    draw_upstreams(frame, top, servers);
}

fn draw_upstreams(frame: &mut Frame<'_>, top: &Top, servers: Rect) {
    let rows = top.upstreams.iter().map(|server| {
        let (state, colour) = match server.state {
            UpstreamState::Up => ("up", Color::Green),
            UpstreamState::Down => ("down", Color::Red),
            UpstreamState::Untried => ("untried", Color::Reset),
        };
        let rtt = server.rtt_ms.map_or("-".to_owned(), |rtt| time(rtt * 1e3));
        row(
            [
                server.zone.clone(),
                server.address.clone(),
                state.to_owned(),
                rtt,
                server.queries.to_string(),
                server.timeouts.to_string(),
            ],
            3,
        )
        .fg(colour)
    });
    frame.render_widget(
        table(
            "Upstreams",
            &["ZONE", "SERVER", "STATE", "RTT", "QUERIES", "TIMEOUTS"],
            &[
                Fill(1),
                Fill(2),
                Length(7),
                Length(9),
                Length(10),
                Length(9),
            ],
            3,
            rows,
        ),
        servers,
    );
}

/// The cells from `first_number` on are aligned to the right.
fn row(cells: impl IntoIterator<Item = String>, first_number: usize) -> Row<'static> {
    let lines = cells
        .into_iter()
        .map(|text| Line::from(escape(&text)))
        .enumerate();
    Row::new(lines.map(|(index, line)| {
        Cell::from(if index < first_number {
            line
        } else {
            line.right_aligned()
        })
    }))
}

fn table(
    title: &str,
    columns: &[&str],
    widths: &[Constraint],
    first_number: usize,
    rows: impl IntoIterator<Item = Row<'static>>,
) -> Table<'static> {
    let header = row(columns.iter().map(ToString::to_string), first_number).bold();
    Table::new(rows, widths.to_vec())
        .header(header)
        .block(Block::bordered().title(format!(" {title} ")))
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn time(microseconds: f64) -> String {
    if microseconds < 1e3 {
        format!("{microseconds:.0} us")
    } else {
        format!("{:.1} ms", microseconds / 1e3)
    }
}
