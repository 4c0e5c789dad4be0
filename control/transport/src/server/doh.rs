//! The rules of RFC 8484, whichever version of HTTP carries them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::{Buf, BufMut, Bytes};
use http::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::multiplex::{Outcome, Session};
use crate::{DNS_MESSAGE, DOH_PATH, wire};

/// Room for the longest query in a URL, and for what browsers add.
pub(super) const HEADER_SIZE: u32 = 16 * 1024;

/// A request's body, in pieces.
pub(super) trait Body {
    /// `None` at its end, and an error if it was reset.
    async fn next(&mut self) -> Result<Option<impl Buf>, ()>;
}

/// The response and its body, and what that makes of the request.
pub(super) async fn respond(
    session: &Session,
    head: &Parts,
    body: &mut impl Body,
) -> (Response<()>, Bytes, Outcome) {
    let reply = match query(session, head, body).await {
        Ok(query) => session.ask(query).await.ok_or(StatusCode::BAD_REQUEST),
        Err(status) => Err(status),
    };
    let mut response = Response::new(());
    let (content, outcome) = match reply {
        Ok(reply) => {
            // RFC 8484 section 5.1.
            let lifetime = format!("max-age={}", wire::lifetime(&reply));
            let headers = response.headers_mut();
            headers.insert(CONTENT_TYPE, HeaderValue::from_static(DNS_MESSAGE));
            headers.extend(HeaderValue::try_from(lifetime).map(|value| (CACHE_CONTROL, value)));
            (Bytes::from(reply), Outcome::Answered)
        }
        Err(status) => {
            *response.status_mut() = status;
            if status == StatusCode::METHOD_NOT_ALLOWED {
                response
                    .headers_mut()
                    .insert(ALLOW, HeaderValue::from_static("GET, POST"));
            }
            (Bytes::new(), Outcome::Wasted)
        }
    };
    response
        .headers_mut()
        .insert(CONTENT_LENGTH, content.len().into());
    (response, content, outcome)
}

async fn query(
    session: &Session,
    head: &Parts,
    body: &mut impl Body,
) -> Result<Vec<u8>, StatusCode> {
    let limit = session.limits.query_size;
    // Even a request that is refused is read first, or curl would report a reset and no status.
    let content = match head.method {
        Method::GET => Ok(Vec::new()),
        _ => (session.patiently(in_body(body, limit)).await)
            .unwrap_or(Err(StatusCode::REQUEST_TIMEOUT)),
    };
    let is_message = |kind: &str| kind.eq_ignore_ascii_case(DNS_MESSAGE);
    let suits = |kind: &str| is_message(kind) || ["*/*", "application/*"].contains(&kind);
    match head.method {
        _ if head.uri.path() != DOH_PATH => Err(StatusCode::NOT_FOUND),
        Method::GET | Method::POST
            if head.headers.contains_key(ACCEPT)
                && !media_types(&head.headers, &ACCEPT).any(suits) =>
        {
            Err(StatusCode::NOT_ACCEPTABLE)
        }
        Method::GET => in_url(head.uri.query().unwrap_or_default(), limit),
        Method::POST if !media_types(&head.headers, &CONTENT_TYPE).any(is_message) => {
            Err(StatusCode::UNSUPPORTED_MEDIA_TYPE)
        }
        Method::POST => content,
        _ => Err(StatusCode::METHOD_NOT_ALLOWED),
    }
}

fn media_types<'a>(
    headers: &'a HeaderMap,
    name: &http::HeaderName,
) -> impl Iterator<Item = &'a str> {
    let values = headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok());
    let kinds = values.flat_map(|value| value.split(','));
    kinds.filter_map(|kind| Some(kind.split(';').next()?.trim()))
}

fn in_url(parameters: &str, limit: usize) -> Result<Vec<u8>, StatusCode> {
    let text = parameters
        .split('&')
        .find_map(|pair| pair.strip_prefix("dns="));
    // Padding is forbidden, and harmless.
    let text = text.ok_or(StatusCode::BAD_REQUEST)?.trim_end_matches('=');
    match URL_SAFE_NO_PAD.decode(text) {
        Ok(query) if query.len() > limit => Err(StatusCode::URI_TOO_LONG),
        result => result.map_err(|_| StatusCode::BAD_REQUEST),
    }
}

async fn in_body(body: &mut impl Body, limit: usize) -> Result<Vec<u8>, StatusCode> {
    let (mut query, mut length) = (Vec::new(), 0);
    while length <= u16::MAX.into()
        && let Some(piece) = body.next().await.map_err(|()| StatusCode::BAD_REQUEST)?
    {
        length += piece.remaining();
        if length <= limit {
            query.put(piece);
        }
    }
    (length <= limit)
        .then_some(query)
        .ok_or(StatusCode::PAYLOAD_TOO_LARGE)
}
