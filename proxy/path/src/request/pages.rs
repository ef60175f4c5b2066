//! The HTML pages of the errors that a node answers itself.

use http::StatusCode;

use offramp_config::Pages;

use offramp_http::{Fields, Name, Rejection, Request};
use offramp_transport::{Body, Response};

pub fn error_page(
    pages: &Pages,
    Rejection(status, message): Rejection,
    request: Option<&Request>,
    node: &str,
) -> Response {
    let template = pages.template(status);
    let url = request
        .map(|request| format!("{}{}", request.authority, request.target_text()))
        .unwrap_or_default();
    let page = template.fill(|placeholder| match placeholder {
        "status" => status.as_str(),
        "reason" => status.canonical_reason().unwrap_or_default(),
        "message" => message,
        "node" => node,
        _ => &url,
    });

    let mut fields = Fields::default();
    fields.append(Name::ContentType, template.content_type().as_bytes());
    fields.set_number(Name::ContentLength, page.len() as u64);
    fields.append(Name::CacheControl, b"no-store");
    if status == StatusCode::METHOD_NOT_ALLOWED {
        fields.append(Name::Allow, b"GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS");
    }
    Response::new(status, fields, Body::Full(page.into()))
}
