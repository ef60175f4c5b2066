//! The HTML pages of the errors that a node answers itself.

use http::StatusCode;
use http::header::{self, HeaderValue};

use offramp_config::Pages;

use super::{Body, Rejection, Request, Response};

pub fn error_page(
    pages: &Pages,
    Rejection(status, message): Rejection,
    request: Option<&Request>,
    node: &str,
) -> Response {
    let template = pages.template(status);
    let url = request
        .map(|request| format!("{}{}", request.authority, request.target))
        .unwrap_or_default();
    let values = [
        ("status", status.as_str()),
        ("reason", status.canonical_reason().unwrap_or_default()),
        ("message", message),
        ("node", node),
        ("url", &url),
    ];
    // The client's text comes last, so that no placeholder in it is filled in.
    let page = values.iter().fold(template.to_owned(), |page, (name, value)| {
        page.replace(&format!("{{{{{name}}}}}"), &escape(value))
    });

    let mut response = Response::new(Body::EMPTY);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    headers.insert(header::CONTENT_LENGTH, page.len().into());
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::METHOD_NOT_ALLOWED {
        headers.insert(
            header::ALLOW,
            HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"),
        );
    }
    *response.body_mut() = Body::Full(page.into());
    response
}

fn escape(text: &str) -> String {
    [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")]
        .into_iter()
        .fold(text.to_owned(), |text, (special, entity)| text.replace(special, entity))
}
