//! The secret behind server cookies. It is kept, so that clients' cookies outlast a restart.

use std::io::ErrorKind;
use std::path::Path;

use shrike_cache::clock;
use shrike_fastpath::Cookies;

use super::odar::unix_time;
use crate::config::Config;
use crate::state;

/// `tests/fixtures` has a file of each format.
const FORMAT: &str = "cookie-secret-1 ";

/// What cookies are made with as of now, if they are on. `earlier` is the last result.
pub(super) fn obtain(
    config: &Config,
    state_dir: &Path,
    earlier: Option<Cookies>,
) -> Option<Cookies> {
    let offset = (unix_time() as u32).wrapping_sub(clock::now());
    let secret = || match (&config.fleet, earlier) {
        (Some(fleet), _) => fleet.key("cookies 1").as_chunks().0[0],
        (_, Some(earlier)) => earlier.secret,
        _ => secret(&state_dir.join("cookie-secret")),
    };
    // The two clocks tick at different moments, and only a real jump is worth an update.
    let kept = earlier
        .map(|earlier| earlier.clock_offset)
        .filter(|kept| kept.abs_diff(offset) < 5);
    config.server.cookies.then(|| Cookies {
        secret: secret(),
        clock_offset: kept.unwrap_or(offset),
    })
}

fn secret(path: &Path) -> [u8; 16] {
    let parse = |text: &str| {
        u128::from_str_radix(
            text.trim()
                .strip_prefix(FORMAT)
                .filter(|hex| hex.len() == 32)?,
            16,
        )
        .ok()
    };
    match state::read(path).map(|bytes| parse(&String::from_utf8_lossy(&bytes))) {
        Ok(Some(secret)) => return secret.to_be_bytes(),
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Ok(None) => state::set_aside(path, &"it holds no secret", "clients get new cookies"),
        Err(error) => tracing::warn!("cannot read {}: {error}", path.display()),
    }
    let secret: u128 = rand::random();
    if let Err(error) = state::write(
        path,
        format!("{FORMAT}{secret:032x}\n").as_bytes(),
        state::PRIVATE,
    ) {
        tracing::warn!(
            "cannot save {}, so a restart ends clients' cookies: {error}",
            path.display()
        );
    }
    secret.to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_of_format_1_opens_and_a_new_one_is_kept() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("secret");
        assert_eq!(secret(&path), secret(&path));
        std::fs::write(&path, include_str!("../../tests/fixtures/cookie-secret-1")).unwrap();
        assert_eq!(secret(&path), std::array::from_fn(|index| index as u8));
    }
}
